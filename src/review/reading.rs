//! A reading of the engine, as a review may use it: each lookup fails for what was not read.

use super::{Known, Listing, Unknown};
use crate::grants::View;
use crate::plan::{Lookup, Object, Observed, Target, Values};

#[derive(Clone, Copy)]
pub struct Reading<'a>(&'a Observed, Option<View<'a>>);

/// An object that the engine has shown.
#[derive(Clone)]
pub struct Seen<'a> {
    pub target: Target,
    object: &'a Object,
}

impl<'a> Reading<'a> {
    pub fn of(observed: &'a Observed) -> Self {
        Self(observed, None)
    }

    pub(super) fn asked_in(self, view: View<'a>) -> Self {
        Self(self.0, Some(view))
    }

    /// The instant and the attributes of the question, if it has its own.
    pub fn view(self) -> Option<View<'a>> {
        self.1
    }

    /// `None` only if the engine is known not to have it.
    pub fn get(self, target: &Target) -> Known<Option<Seen<'a>>> {
        match (self.0.why_unreadable(target), self.0.get(target)) {
            (Some(cause), _) => Err(self.unreadable(target, cause)),
            (None, Lookup::Found(object)) => Ok(Some(Seen { target: target.clone(), object })),
            (None, Lookup::Absent) => Ok(None),
            (None, Lookup::Assumed | Lookup::Unknown) => Err(Unknown::because(format!("the {target} was not read"))),
        }
    }

    /// An object that something else refers to. If it is absent, the reading is at odds with itself.
    pub fn require(self, target: &Target) -> Known<Seen<'a>> {
        self.get(target)?.ok_or_else(|| Unknown::because(format!("the engine does not show the {target}")))
    }

    /// Every object of a kind. There is a gap for each unreadable one, and another unless the client has called
    /// `mark_listed` for the kind, or `mark_searched` for `*`. It walks the whole reading, so keep it out of `decide`.
    pub fn list(self, kind: &'static str) -> Listing<Seen<'a>> {
        let readable = self.0.all(kind).filter(|(target, _)| self.0.why_unreadable(target).is_none());
        let unreadable = self.0.unreadable(kind).into_iter().map(|(target, cause)| self.unreadable(target, cause));
        let unlisted = (!self.0.has_searched(kind, "*"))
            .then(|| Unknown::because(format!("the engine did not list every {kind}")));
        Listing::complete(readable.map(|(target, object)| Seen { target, object }).collect())
            .with_gaps(unreadable.chain(unlisted))
    }

    /// The reading itself, whose lists pass over what was not read. What is found there can support a yes, but finding
    /// nothing there never supports a no.
    pub fn unchecked(self) -> &'a Observed {
        self.0
    }

    fn unreadable(self, target: &Target, cause: &str) -> Unknown {
        Unknown::because(format!("the {} cannot be read: {cause}", self.0.describe(target)))
    }
}

impl<'a> Seen<'a> {
    /// Its id, if it has no name.
    pub fn name(&self) -> &str {
        if self.object.name.is_empty() { &self.target.id } else { &self.object.name }
    }

    pub fn field(&self, field: &str) -> Known<&'a Values> {
        let unread = || format!("the engine did not show the {field} of the {} {}", self.target.kind, self.name());
        self.object.field(field).ok_or_else(|| Unknown::because(unread()))
    }

    /// `None` only if the field was read, and is empty.
    pub fn scalar(&self, field: &str) -> Known<Option<&'a str>> {
        Ok(self.field(field)?.first().map(String::as_str))
    }

    /// A fact that the client records with `Object::flag` whenever it holds.
    pub fn is(&self, fact: &str) -> bool {
        self.object.is(fact)
    }

    /// The object itself, where a field that is missing can be taken for an empty one. See [`Reading::unchecked`].
    pub fn unchecked(&self) -> &'a Object {
        self.object
    }
}
