use serde_json::json;

use super::rules::Magpai;
use crate::api::{Kind, Reason, SubjectKind, Verb, WORKFLOW};
use crate::grants::testing::{at, trusting};
use crate::grants::{Asker, Findings, Rules, SubjectId, View};

#[test]
fn what_magpai_lacks_is_refused_at_its_field() {
    let policy = Kind::WorkflowPolicy;
    for (kind, mut spec, reason, path) in [
        (
            policy,
            json!({"workflows": [{"name": "w"}], "archived": true}),
            Reason::Unsupported,
            "spec.workflows[0].name",
        ),
        (policy, json!({"workflows": [{"id": "w"}], "access": []}), Reason::Unsupported, "spec.access"),
        (Kind::Role, json!({"externalName": "x"}), Reason::Unsupported, "spec.externalName"),
        (
            Kind::Role,
            json!({"includes": [{"kind": "BuiltinRole", "name": "x"}]}),
            Reason::InvalidSpec,
            "spec.includes[0].name",
        ),
        (Kind::ServiceUserGrant, json!({"serviceUser": {"name": "bot"}}), Reason::Unsupported, "spec.serviceUser"),
    ] {
        let mut catalog = trusting(&Magpai);
        spec["mode"] = json!("Observe");
        let key = catalog.declare(kind, "it", spec);
        catalog.admit();
        let problems = &catalog.get(&key).unwrap().findings.problems;
        assert_eq!(problems.iter().map(|it| (it.reason, &*it.path)).collect::<Vec<_>>(), [(reason, path)]);
    }
}

#[test]
fn visibility_decides_who_runs_and_nobody_runs_what_is_archived() {
    for (visibility, archived, expected) in [
        (Some("Team"), false, &["creator", "member", "admin"][..]),
        (None, false, &["creator", "member", "admin"]),
        (Some("Owner"), false, &["creator"]),
        (Some("Admin"), false, &["admin"]),
        (Some("Team"), true, &[]),
    ] {
        let mut catalog = trusting(&Magpai);
        for (user, role) in [("creator", "member"), ("member", "member"), ("admin", "admin")] {
            let (includes, subjects) =
                (json!([{"kind": "BuiltinRole", "name": role}]), json!([{"kind": "User", "name": user}]));
            catalog.declare(Kind::Role, user, json!({"mode": "Observe", "includes": includes, "subjects": subjects}));
        }
        let spec = json!({
            "mode": "Observe", "workflows": [{"id": "w"}], "owner": {"kind": "User", "name": "creator"},
            "visibility": visibility, "archived": archived,
        });
        let key = catalog.declare(Kind::WorkflowPolicy, "it", spec);
        catalog.admit();
        let view = View::of(&catalog, at(0));
        let policy = view.policy(&key, &mut Findings::default());
        let runs = |user: &&str| {
            let holder = view.holdings(&Asker::from(SubjectId::new(SubjectKind::User, *user)));
            Magpai.may(view, &holder, Verb::Run, WORKFLOW, policy.as_ref()).allowed
        };
        assert_eq!(["creator", "member", "admin", "outsider"].into_iter().filter(runs).collect::<Vec<_>>(), expected);
    }
}
