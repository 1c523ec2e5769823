//! The objects that a list of a reading passes over.

use super::{Observed, Target};

impl Observed {
    /// The objects of a kind that may exist and could not be read, in order and each with the cause.
    pub fn unreadable(&self, kind: &str) -> Vec<(&Target, &str)> {
        let of_kind = self.objects.keys().filter(|target| target.kind == kind);
        let mut found: Vec<_> = of_kind.filter_map(|target| Some((target, self.why_unreadable(target)?))).collect();
        found.sort();
        found
    }
}
