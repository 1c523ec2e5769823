//! Answers that carry what could not be seen, so that "no" and "nobody" are said only of what was read.

use std::collections::BTreeSet;
use std::fmt;

use serde::Serialize;

use crate::grants::Decision;

/// Why something cannot be told, as a clause that makes sense alone: `the members of the group sre were not read`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Unknown(String);

impl Unknown {
    pub fn because(cause: impl Into<String>) -> Self {
        Self(cause.into())
    }
}

impl fmt::Display for Unknown {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// A value, or why it cannot be told. `Known<Decision>` is yes, no or unknown.
pub type Known<T> = Result<T, Unknown>;

/// For ways in, of which one is enough: the first yes, else unknown if any is, else a no with all their reasons.
pub fn any_of(ways: impl IntoIterator<Item = Known<Decision>>) -> Known<Decision> {
    let (mut because, mut unknown) = (Vec::new(), None);
    for way in ways {
        match way {
            Ok(decision) if decision.allowed => return Ok(decision),
            Ok(decision) => because.extend(decision.because),
            Err(cause) => unknown = unknown.or(Some(cause)),
        }
    }
    unknown.map_or(Ok(Decision { allowed: false, because }), Err)
}

/// For needs, which must all be met: no if any is no, else unknown if any is, else yes.
pub fn all_of(needs: impl IntoIterator<Item = Known<Decision>>) -> Known<Decision> {
    let mut unknown = None;
    let known = needs.into_iter().filter_map(|need| need.map_err(|cause| unknown = Some(cause)).ok());
    let decision = Decision::all(known);
    unknown.filter(|_| decision.allowed).map_or(Ok(decision), Err)
}

/// A list, together with what may be missing from it.
///
/// It cannot be collected from an iterator. It starts from [`Reading::list`](super::Reading::list), which knows
/// whether the engine showed everything, and each step here keeps the gaps.
#[derive(Debug)]
#[must_use]
pub struct Listing<T> {
    seen: Vec<T>,
    gaps: BTreeSet<Unknown>,
}

impl<T> Listing<T> {
    /// For what the engine does not have at all, such as owners in Keep. Never for what was not read.
    pub fn none_exist() -> Self {
        Self::complete(Vec::new())
    }

    /// For what may exist, and cannot be listed.
    pub fn unknown(cause: impl Into<String>) -> Self {
        Self::none_exist().with_gaps([Unknown::because(cause)])
    }

    pub(super) fn complete(seen: Vec<T>) -> Self {
        Self { seen, gaps: BTreeSet::new() }
    }

    pub fn with_gaps(mut self, gaps: impl IntoIterator<Item = Unknown>) -> Self {
        self.gaps.extend(gaps);
        self
    }

    pub fn chain(mut self, other: Self) -> Self {
        self.seen.extend(other.seen);
        self.with_gaps(other.gaps)
    }

    pub fn map<U>(self, convert: impl FnMut(T) -> U) -> Listing<U> {
        Listing { seen: self.seen.into_iter().map(convert).collect(), gaps: self.gaps }
    }

    /// Turns each item into any number of others, as an `Option` or a `Vec`. One that cannot be told becomes a gap.
    pub fn try_flat_map<I: IntoIterator>(self, mut convert: impl FnMut(T) -> Known<I>) -> Listing<I::Item> {
        let mut converted = Listing::none_exist().with_gaps(self.gaps);
        for item in self.seen {
            match convert(item) {
                Ok(items) => converted.seen.extend(items),
                Err(cause) => _ = converted.gaps.insert(cause),
            }
        }
        converted
    }

    pub fn into_parts(self) -> (Vec<T>, BTreeSet<Unknown>) {
        (self.seen, self.gaps)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unknown_part_decides_only_where_it_could_change_the_answer() {
        let part = |it: Option<bool>| {
            it.map(|allowed| Decision { allowed, because: Vec::new() }).ok_or_else(|| Unknown::because("unread"))
        };
        let (yes, no) = (Some(true), Some(false));
        for (a, b, any, all) in [(yes, None, yes, None), (no, None, None, no), (yes, no, yes, no), (no, no, no, no)] {
            for parts in [[a, b], [b, a]] {
                assert_eq!(any_of(parts.map(part)).ok().map(|it| it.allowed), any, "{parts:?}");
                assert_eq!(all_of(parts.map(part)).ok().map(|it| it.allowed), all, "{parts:?}");
            }
        }
    }
}
