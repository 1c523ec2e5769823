//! Says why a time would be refused. jiff reads more spellings than the API server does, so it can suggest the right one.

use jiff::Timestamp;
use jiff::fmt::temporal::Pieces;

const EXAMPLE: &str = "write it like \"2027-01-31T17:00:00Z\"";

pub struct Mistake {
    /// It follows the quoted text.
    pub cause: &'static str,
    pub help: String,
}

/// What is wrong with `text` as an RFC 3339 time, if anything is.
pub fn mistake_in(text: &str) -> Option<Mistake> {
    let mistake = |cause, help: &str| Some(Mistake { cause, help: help.to_owned() });
    let Ok(pieces) = Pieces::parse(text) else { return mistake("is not a time", EXAMPLE) };
    let Some(offset) = pieces.to_numeric_offset() else { return mistake("is not a time with a zone", EXAMPLE) };
    let Ok(time) = text.parse::<Timestamp>() else {
        return mistake("is too far from today", "leave the field out to set no limit");
    };
    let spelling = if offset.is_zero() { time.to_string() } else { time.display_with_offset(offset).to_string() };
    mistake(misspelling(text.as_bytes())?, &format!("write it as \"{spelling}\""))
}

fn misspelling(text: &[u8]) -> Option<&'static str> {
    let [_, _, _, _, b'-', _, _, b'-', _, _, separator, time @ ..] = text else {
        return Some("needs a date of the form YYYY-MM-DD");
    };
    if !separator.eq_ignore_ascii_case(&b'T') {
        Some("needs a T between the date and the time")
    } else if !matches!(time, [_, _, b':', _, _, b':', ..]) {
        Some("needs hours, minutes and seconds, with colons between them")
    } else if !matches!(time, [.., b'Z' | b'z'] | [.., b'+' | b'-', _, _, b':', _, _]) {
        Some("needs to end in Z, or in an offset with a colon")
    } else {
        None
    }
}

#[cfg(test)]
mod tests {
    use super::mistake_in;

    #[test]
    fn a_refused_time_gets_its_own_cause_and_a_spelling_that_is_taken() {
        for (text, cause, spelling) in [
            ("2027-01-16T00:00Z", "needs hours, minutes and seconds", "2027-01-16T00:00:00Z"),
            ("2027-01-16T00:00:00+0100", "an offset with a colon", "2027-01-16T00:00:00+01:00"),
            ("2027-01-16T00:00:00+01:00[Europe/Paris]", "needs to end in Z", "2027-01-16T00:00:00+01:00"),
            ("2027-01-16 00:00:00Z", "needs a T", "2027-01-16T00:00:00Z"),
            ("20270116T000000Z", "YYYY-MM-DD", "2027-01-16T00:00:00Z"),
            ("2027-01-16T00:00:00", "with a zone", "2027-01-31T17:00:00Z"),
            ("tomorrow", "is not a time", "2027-01-31T17:00:00Z"),
        ] {
            let mistake = mistake_in(text).unwrap();
            assert!(mistake.cause.contains(cause), "{text}: {}", mistake.cause);
            assert!(mistake.help.ends_with(&format!("{spelling:?}")), "{text}: {}", mistake.help);
            assert!(mistake_in(spelling).is_none());
        }
        assert_eq!(mistake_in("9999-12-31T23:59:59Z").unwrap().cause, "is too far from today");
    }
}
