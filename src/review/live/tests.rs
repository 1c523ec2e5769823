use serde_json::json;

use super::{Live, anyone};
use crate::api::{Kind, SubjectKind};
use crate::grants::testing::{Anything, at, trusting};
use crate::grants::{Asker, Attributes, Decision, SubjectId, View};
use crate::plan::Observed;
use crate::review::{AccessReader, ApiKey, Ask, Basis, Imported, Known, Listing, Question, Reading, Tie, Unknown};

/// An engine whose roles are called `yes`, `no` and `unread` for what they decide. Ann has the first role, if any, and
/// a key with the second.
struct Scripted {
    roles: [Option<&'static str>; 2],
    lists_everyone: bool,
    is_public: bool,
}

fn ann(role: &str) -> Asker {
    Asker {
        subject: SubjectId::new(SubjectKind::User, "ann"),
        also: vec![SubjectId::new(SubjectKind::BuiltinRole, role)],
    }
}

impl AccessReader for Scripted {
    fn import(&self, _: &Observed) -> Imported {
        Imported::default()
    }

    fn people(&self, _: Reading<'_>) -> Listing<Asker> {
        let gap = (!self.lists_everyone).then(|| Unknown::because("some are hidden"));
        Listing::complete(Vec::from_iter(self.roles[0].map(ann))).with_gaps(gap)
    }

    fn decide(&self, _: Reading<'_>, asker: &Asker, _: Ask<'_>) -> Known<Decision> {
        match asker.also[0].name.as_str() {
            "unread" => Err(Unknown::because("the role was not read")),
            role => Ok(Decision { allowed: role == "yes", because: Vec::new() }),
        }
    }

    fn decide_for_anyone(&self, _: Reading<'_>, _: Ask<'_>) -> Option<Decision> {
        self.is_public.then(|| Decision::yes("it needs no sign-in"))
    }

    fn keys(&self, _: Reading<'_>) -> Listing<ApiKey> {
        let key = |role| ApiKey { name: "ci".to_owned(), acts_as: ann(role), has_own_rights: true };
        Listing::complete(Vec::from_iter(self.roles[1].map(key)))
    }

    fn ties(&self, _: Reading<'_>, _: &Asker) -> Listing<Tie> {
        Listing::none_exist()
    }
}

fn rule(engine: &Scripted, asker: &Asker, is_declared: bool) -> (bool, Basis) {
    let (mut catalog, observed) = (trusting(&Anything), Observed::default());
    let subjects = Vec::from_iter(is_declared.then(|| json!({"kind": "User", "name": "ann"})));
    catalog.declare(Kind::Role, "r", json!({"rules": [{"permissions": ["p"]}], "subjects": subjects}));
    catalog.admit();
    let question = Question::Permission("p".to_owned(), Attributes::new());
    let ruling = question.put(View::of(&catalog, at(0)), asker, Some(&Live::new(engine, &observed)));
    (ruling.allowed, ruling.basis)
}

#[test]
fn a_no_takes_the_account_and_every_key_to_be_known() {
    let (yes, no, unread) = (Some("yes"), Some("no"), Some("unread"));
    let cases = [
        ([no, no], false, (false, Basis::Declared)),
        ([None, None], false, (false, Basis::Declared)),
        ([no, unread], false, (false, Basis::Unverified)),
        ([unread, no], false, (false, Basis::Unverified)),
        ([unread, yes], false, (true, Basis::Unmanaged)),
        ([None, yes], false, (true, Basis::Unmanaged)),
        ([no, yes], true, (true, Basis::Unmanaged)),
        ([yes, unread], true, (true, Basis::Declared)),
    ];
    for (roles, is_declared, expected) in cases {
        let engine = Scripted { roles, lists_everyone: true, is_public: false };
        assert_eq!(rule(&engine, &ann("").subject.into(), is_declared), expected, "{roles:?}");
    }
}

#[test]
fn someone_who_is_not_listed_is_refused_only_if_the_list_is_whole_and_a_sign_in_is_needed() {
    let stranger = Asker::from(ann("").subject);
    let partial = Scripted { roles: [None; 2], lists_everyone: false, is_public: false };
    assert_eq!(rule(&partial, &stranger, false), (false, Basis::Unverified));
    let public = Scripted { roles: [None; 2], lists_everyone: true, is_public: true };
    assert_eq!([&stranger, &anyone()].map(|asker| rule(&public, asker, false)), [(true, Basis::Unmanaged); 2]);
}
