//! A field's content.

use std::ops::{BitAnd, BitOr, Deref};

use serde::Serialize;

/// A set of strings, in a normal form: equal meaning gives equal values. A scalar is a set of one.
///
/// It is a sorted slice. Nearly all hold a value or two, for which a tree would take ten times the memory.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Values(Vec<String>);

pub fn values<T: Into<String>>(items: impl IntoIterator<Item = T>) -> Values {
    items.into_iter().map(Into::into).collect()
}

impl Values {
    pub const fn new() -> Self {
        Self(Vec::new())
    }

    pub fn contains(&self, value: &str) -> bool {
        self.position(value).is_ok()
    }

    pub fn insert(&mut self, value: String) {
        if let Err(position) = self.position(&value) {
            self.0.insert(position, value);
        }
    }

    pub fn remove(&mut self, value: &str) {
        if let Ok(position) = self.position(value) {
            self.0.remove(position);
        }
    }

    fn position(&self, value: &str) -> Result<usize, usize> {
        self.0.binary_search_by(|held| held.as_str().cmp(value))
    }

    pub fn retain(&mut self, keep: impl FnMut(&String) -> bool) {
        self.0.retain(keep);
    }

    pub fn difference<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = &'a String> {
        self.iter().filter(|value| !other.contains(value))
    }

    pub fn intersection<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = &'a String> {
        self.iter().filter(|value| other.contains(value))
    }
}

impl Deref for Values {
    type Target = [String];

    fn deref(&self) -> &[String] {
        &self.0
    }
}

impl Extend<String> for Values {
    fn extend<I: IntoIterator<Item = String>>(&mut self, more: I) {
        self.0.extend(more);
        self.0.sort();
        self.0.dedup();
        self.0.shrink_to_fit();
    }
}

impl FromIterator<String> for Values {
    fn from_iter<I: IntoIterator<Item = String>>(items: I) -> Self {
        let items = items.into_iter();
        let mut values = Self(Vec::with_capacity(items.size_hint().0));
        values.extend(items);
        values
    }
}

impl IntoIterator for Values {
    type Item = String;
    type IntoIter = std::vec::IntoIter<String>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}

impl<'a> IntoIterator for &'a Values {
    type Item = &'a String;
    type IntoIter = std::slice::Iter<'a, String>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl BitAnd for &Values {
    type Output = Values;

    fn bitand(self, other: Self) -> Values {
        values(self.intersection(other))
    }
}

impl BitOr for &Values {
    type Output = Values;

    fn bitor(self, other: Self) -> Values {
        values(self.iter().chain(other))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::grants::testing::seeded;

    proptest! {
        #![proptest_config(seeded(200))]

        #[test]
        fn values_behave_as_a_set(a in vec("[a-c]{0,2}", 0..8), b in vec("[a-c]{0,2}", 0..8)) {
            let (mut ours, other) = (values(&a), values(&b));
            let (a, b) = (BTreeSet::from_iter(a), BTreeSet::from_iter(b));
            prop_assert!(ours.difference(&other).eq(a.difference(&b)));
            prop_assert!((&ours & &other).iter().eq(a.intersection(&b)));
            prop_assert!((&ours | &other).iter().eq(a.union(&b)));
            for value in &b {
                ours.insert(value.clone());
            }
            for value in &a {
                ours.remove(value);
            }
            prop_assert!(ours.iter().eq(b.difference(&a)));
        }
    }
}
