//! A field's content.

use std::hash::{Hash, Hasher};
use std::ops::{BitAnd, BitOr, Deref};
use std::sync::Arc;

use foldhash::HashSet;
use serde::{Serialize, Serializer};

/// A set of strings, in a normal form: equal meaning gives equal values. A scalar is a set of one.
///
/// It is a sorted list, which its clones share. Nearly all hold a value or two, for which a tree would take ten times
/// the memory.
#[derive(Clone, Debug, Default)]
pub struct Values(Option<Arc<Vec<String>>>);

pub fn values<T: Into<String>>(items: impl IntoIterator<Item = T>) -> Values {
    items.into_iter().map(Into::into).collect()
}

/// Makes equal sets share their memory, so that an owner or a list on many workflows is stored once.
#[derive(Clone, Debug, Default)]
pub struct Interner(HashSet<Values>);

impl Interner {
    pub fn intern(&mut self, content: &mut Values) {
        if content.is_empty() {
            return;
        }
        if let Some(known) = self.0.get(content) {
            return content.clone_from(known);
        }
        if self.0.len() == self.0.capacity() {
            self.0.retain(|known| known.0.as_ref().is_some_and(|list| Arc::strong_count(list) > 1));
            // A sweep that frees little must not be followed by another at once.
            self.0.reserve(self.0.len());
        }
        self.0.insert(content.clone());
    }
}

impl Values {
    pub const fn new() -> Self {
        Self(None)
    }

    fn list_mut(&mut self) -> &mut Vec<String> {
        Arc::make_mut(self.0.get_or_insert_default())
    }

    pub fn contains(&self, value: &str) -> bool {
        self.position(value).is_ok()
    }

    pub fn insert(&mut self, value: String) {
        if let Err(position) = self.position(&value) {
            self.list_mut().insert(position, value);
        }
    }

    pub fn remove(&mut self, value: &str) {
        if let Ok(position) = self.position(value) {
            self.list_mut().remove(position);
        }
    }

    fn position(&self, value: &str) -> Result<usize, usize> {
        self.binary_search_by(|held| held.as_str().cmp(value))
    }

    pub fn retain(&mut self, keep: impl Fn(&String) -> bool) {
        if !self.iter().all(&keep) {
            *self = values(self.iter().filter(|value| keep(value)));
        }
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
        self.0.as_ref().map_or(&[], |list| list.as_slice())
    }
}

impl PartialEq for Values {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(&raw const **self, &raw const **other) || **self == **other
    }
}

impl Eq for Values {}

impl Hash for Values {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (**self).hash(state);
    }
}

impl Serialize for Values {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self)
    }
}

impl Extend<String> for Values {
    fn extend<I: IntoIterator<Item = String>>(&mut self, more: I) {
        let mut more = more.into_iter().peekable();
        if more.peek().is_some() {
            let list = self.list_mut();
            list.reserve_exact(more.size_hint().0);
            list.extend(more);
            list.sort();
            list.dedup();
            list.shrink_to_fit();
        }
    }
}

impl FromIterator<String> for Values {
    fn from_iter<I: IntoIterator<Item = String>>(items: I) -> Self {
        let mut values = Self::new();
        values.extend(items);
        values
    }
}

impl IntoIterator for Values {
    type Item = String;
    type IntoIter = std::vec::IntoIter<String>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.map(Arc::unwrap_or_clone).unwrap_or_default().into_iter()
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
        let mut common = self.clone();
        common.retain(|value| other.contains(value));
        common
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

    #[test]
    fn equal_sets_share_their_memory_and_unused_ones_are_forgotten() {
        let (mut interner, mut first, mut second) = (Interner::default(), values(["dana"]), values(["dana"]));
        interner.intern(&mut first);
        (0..1000).for_each(|number| interner.intern(&mut values([number.to_string()])));
        interner.intern(&mut second);
        assert_eq!(first.as_ptr(), second.as_ptr());
        assert!(interner.0.len() < 100, "{} sets are kept", interner.0.len());
    }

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
