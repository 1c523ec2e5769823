//! The starts and expiries that are still to come.

use jiff::Timestamp;
use serde::Serialize;

use super::member_index::label;
use crate::api::{Key, PolicySpec, Subject, SubjectKind};
use crate::grants::{Entry, SubjectId, View, listing};

#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Start {
    at: Timestamp,
    subject: String,
    gains: String,
    until: Option<Timestamp>,
    resource: Key,
    temporary: bool,
}

#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Expiry {
    at: Timestamp,
    subject: String,
    loses: String,
    resource: Key,
    temporary: bool,
}

/// Each list has the soonest first.
pub(super) fn upcoming(view: View<'_>) -> (Vec<Start>, Vec<Expiry>) {
    let (mut starts, mut expiries) = (Vec::new(), Vec::new());
    for entry in view.catalog.entries() {
        let (key, temporary) = (&entry.declared.key, entry.is_temporary());
        each_grant(entry, |named, given| {
            let subject = || label(&SubjectId::named_by(key, named));
            if let Some(at) = named.starts_at.filter(|at| *at > view.now) {
                let (until, resource) = (named.expires_at, key.clone());
                starts.push(Start { at, subject: subject(), gains: given(), until, resource, temporary });
            }
            if let Some(at) = named.expires_at.filter(|at| *at > view.now) {
                expiries.push(Expiry { at, subject: subject(), loses: given(), resource: key.clone(), temporary });
            }
        });
    }
    starts.sort();
    expiries.sort();
    (starts, expiries)
}

/// Visits each subject that a resource gives something, with a way to say what.
fn each_grant(entry: &Entry, mut visit: impl FnMut(&Subject, &dyn Fn() -> String)) {
    for subject in entry.role().into_iter().flat_map(|role| &role.subjects) {
        visit(subject, &|| format!("the Role {}", entry.declared.key.name));
    }
    if let Some(policy) = entry.policy() {
        for access in policy.access.iter().flatten() {
            visit(&access.subject(), &|| format!("{} on {}", listing(&access.verbs, 10), workflows(policy)));
        }
    }
    if let Some(grant) = entry.grant() {
        let name = grant.service_user.name.clone();
        grant.granted_to.iter().for_each(|subject| visit(subject, &|| format!("use of {name}")));
        let itself = Subject { expires_at: grant.expires_at, ..Subject::new(SubjectKind::ServiceUser, name) };
        visit(&itself, &|| "its grant".to_owned());
    }
}

fn workflows(policy: &PolicySpec) -> String {
    listing(policy.workflows.iter().map(|selector| format!("{:?}", selector.label())), 3)
}
