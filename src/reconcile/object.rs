//! What the cluster holds of one object, as far as writing to it needs. The status is kept as a digest.

use std::hash::{DefaultHasher, Hash, Hasher};

use serde_json::Value;

use super::notice::Notice;
use crate::api::{EventReason, FINALIZER, Key, Stored};

/// One write to the API server.
#[derive(Debug)]
pub struct ClusterWrite {
    pub key: Key,
    /// Keeps the write from reaching a later object of the same name.
    pub uid: String,
    /// If set, the write fails unless the object still has this `resourceVersion`.
    pub if_version: Option<u64>,
    pub patch: Patch,
}

#[derive(Debug)]
pub enum Patch {
    Status(Value),
    /// Fails unless the list is still `from`, so that nobody else's finalizer is lost.
    Finalizers {
        from: Vec<String>,
        to: Vec<String>,
    },
}

/// The object as a write left it.
#[derive(Debug, Default)]
pub struct Saved {
    pub version: u64,
    pub finalizers: Vec<String>,
}

/// What is new in an object that a watch has shown.
#[expect(clippy::struct_excessive_bools, reason = "any of them can change without the others")]
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Changed {
    pub spec: bool,
    pub request: bool,
    /// Someone else has written the status.
    pub status: bool,
    pub finalizers: bool,
}

#[derive(Debug, Default)]
pub struct ObjectState {
    uid: String,
    generation: i64,
    deleting: bool,
    request: Option<String>,
    finalizers: Vec<String>,
    stored_status: u64,
    /// The status that our last write carried. Until that write is answered, either may be the stored one.
    sent_status: Option<u64>,
    /// The version that our last write made. The watch repeats older ones, whose status is out of date.
    written_version: u64,
    seen_version: u64,
    /// Another operator may have written to it later than our watch has shown, so our first write is conditional.
    is_taking_over: bool,
}

pub fn digest(value: &impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

impl ObjectState {
    pub fn new(object: &Stored) -> Self {
        let mut state = Self { uid: object.metadata.uid.clone().unwrap_or_default(), ..Self::default() };
        state.update(object);
        state
    }

    /// False for a later object of the same name.
    pub fn is_of(&self, object: &Stored) -> bool {
        object.metadata.uid.as_ref() == Some(&self.uid)
    }

    pub fn generation(&self) -> i64 {
        self.generation
    }

    pub fn is_deleting(&self) -> bool {
        self.deleting
    }

    /// The value of the annotations that ask for a fresh read.
    pub fn request(&self) -> Option<&String> {
        self.request.as_ref()
    }

    pub fn has_finalizer(&self) -> bool {
        self.finalizers.iter().any(|finalizer| finalizer == FINALIZER)
    }

    pub fn is_taking_over(&self) -> bool {
        self.is_taking_over
    }

    pub fn begin_taking_over(&mut self) {
        self.is_taking_over = true;
    }

    pub fn update(&mut self, object: &Stored) -> Changed {
        let (generation, deleting, request) = (object.generation(), object.is_deleting(), object.request());
        let mut changed = Changed {
            spec: (generation, deleting) != (self.generation, self.deleting),
            request: request != self.request,
            ..Changed::default()
        };
        (self.generation, self.deleting, self.request) = (generation, deleting, request);
        self.seen_version = object.version();
        if object.version() > self.written_version {
            let (finalizers, status) =
                (object.metadata.finalizers.clone().unwrap_or_default(), digest(&object.status()));
            changed.status = status != self.stored_status && Some(status) != self.sent_status;
            changed.finalizers = finalizers != self.finalizers;
            (self.finalizers, self.stored_status) = (finalizers, status);
        }
        changed
    }

    /// A list is taken as it comes: after a restore of etcd, versions go backwards.
    pub fn expect_list(&mut self) {
        self.written_version = 0;
    }

    /// `None` if the finalizer is as wanted.
    pub fn set_finalizer(&self, key: &Key, wanted: bool) -> Option<ClusterWrite> {
        let others = self.finalizers.iter().filter(|finalizer| *finalizer != FINALIZER).cloned();
        (self.has_finalizer() != wanted).then(|| {
            let to = others.chain(wanted.then(|| FINALIZER.to_owned())).collect();
            self.write(key, Patch::Finalizers { from: self.finalizers.clone(), to })
        })
    }

    /// `None` if the stored status is known to be the same.
    pub fn set_status(&mut self, key: &Key, status: Value) -> Option<ClusterWrite> {
        let wanted = digest(&status);
        let is_stored = wanted == self.stored_status && self.sent_status.is_none_or(|sent| sent == wanted);
        (!is_stored).then(|| self.rewrite_status(key, status))
    }

    /// Writes the status even if it seems to be stored.
    pub fn rewrite_status(&mut self, key: &Key, status: Value) -> ClusterWrite {
        self.sent_status = Some(digest(&status));
        self.write(key, Patch::Status(status))
    }

    /// `was_status` tells which of the two kinds of write has succeeded.
    pub fn handle_saved(&mut self, saved: Saved, was_status: bool) {
        (self.written_version, self.finalizers, self.is_taking_over) = (saved.version, saved.finalizers, false);
        if let Some(sent) = self.sent_status.take_if(|_| was_status) {
            self.stored_status = sent;
        }
    }

    pub fn announce(&self, key: &Key, reason: EventReason, note: String) -> Notice {
        self.event(key, reason.is_warning(), &reason.to_string(), note)
    }

    pub fn event(&self, key: &Key, is_warning: bool, reason: &str, note: String) -> Notice {
        Notice::Event { key: key.clone(), uid: self.uid.clone(), is_warning, reason: reason.to_owned(), note }
    }

    fn write(&self, key: &Key, patch: Patch) -> ClusterWrite {
        let if_version = self.is_taking_over.then_some(self.seen_version);
        ClusterWrite { key: key.clone(), uid: self.uid.clone(), if_version, patch }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::api::Kind;
    use crate::grants::testing::key;
    use crate::reconcile::testing::stored;

    fn with_status(version: u64, status: &Value) -> Stored {
        stored(&json!({"metadata": {"uid": "u", "resourceVersion": version.to_string()}, "status": status}))
    }

    #[test]
    fn a_status_whose_reply_was_lost_is_not_taken_for_stored_or_for_anothers() {
        let (key, [old, new]) = (key(Kind::Role, "r"), [1, 2].map(|number| json!({"observedGeneration": number})));
        let mut object = ObjectState::new(&with_status(1, &old));
        assert!(object.set_status(&key, old.clone()).is_none());
        assert!(object.set_status(&key, new.clone()).is_some());
        assert!(!object.update(&with_status(2, &new)).status, "it is our own");
        assert!(object.set_status(&key, old.clone()).is_some());
        object.handle_saved(Saved { version: 3, finalizers: Vec::new() }, true);
        assert!(!object.update(&with_status(2, &new)).status, "the watch is behind");
        assert!(object.update(&with_status(4, &new)).status);
    }

    #[test]
    fn only_the_first_write_after_taking_over_is_conditional() {
        let (key, mut object) = (key(Kind::Role, "r"), ObjectState::new(&with_status(7, &Value::Null)));
        object.begin_taking_over();
        assert_eq!(object.set_finalizer(&key, true).unwrap().if_version, Some(7));
        object.handle_saved(Saved { version: 8, finalizers: vec![FINALIZER.to_owned()] }, false);
        assert_eq!(object.set_finalizer(&key, false).unwrap().if_version, None);
    }
}
