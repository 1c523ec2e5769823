//! Globs in which only `*` is special.

pub fn matches(pattern: &str, text: &str) -> bool {
    let Some((head, rest)) = pattern.split_once('*') else { return pattern == text };
    let (middle, tail) = rest.rsplit_once('*').unwrap_or(("", rest));
    let Some(between) = text.strip_prefix(head).and_then(|text| text.strip_suffix(tail)) else { return false };
    middle.split('*').try_fold(between, |text, part| Some(text.split_once(part)?.1)).is_some()
}

pub fn any(patterns: &[String], text: &str) -> bool {
    patterns.iter().any(|pattern| matches(pattern, text))
}

pub fn any_ignoring_case(patterns: &[String], text: &str) -> bool {
    let text = text.to_lowercase();
    patterns.iter().any(|pattern| matches(&pattern.to_lowercase(), &text))
}

/// The text that every match starts with.
pub fn prefix(pattern: &str) -> &str {
    pattern.split_once('*').map_or(pattern, |(head, _)| head)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    fn naive(pattern: &[char], text: &[char]) -> bool {
        match pattern {
            [] => text.is_empty(),
            ['*', rest @ ..] => (0..=text.len()).any(|skip| naive(rest, &text[skip..])),
            [first, rest @ ..] => text.first() == Some(first) && naive(rest, &text[1..]),
        }
    }

    proptest! {
        #![proptest_config(crate::grants::testing::seeded(2000))]

        #[test]
        fn agrees_with_backtracking(pattern in "[aé?*]{0,6}", text in "[aé?]{0,6}") {
            let chars = |text: &str| text.chars().collect::<Vec<_>>();
            prop_assert_eq!(super::matches(&pattern, &text), naive(&chars(&pattern), &chars(&text)));
        }
    }
}
