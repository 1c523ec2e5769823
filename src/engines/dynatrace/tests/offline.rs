//! What `validate` and `can-i` say without an account.

use serde_json::{Value, json};

use super::super::permissions::{RUN, USE_SERVICE_USER};
use super::super::reference;
use super::super::rules::Dynatrace;
use super::super::terms::Terms;
use super::{alice, findings, plan};
use crate::api::{Kind, Reason, SubjectKind};
use crate::grants::testing::{at, catalog, trusting};
use crate::grants::{Asker, Catalog, Decision, Rules, SubjectId, View};
use crate::plan::Observed;

const LOGS: &str = "storage:logs:read";

fn pasted(text: &str) -> Value {
    json!({"dynatrace": {"statements": text}})
}

fn bounded(query: &str) -> Value {
    json!({"dynatrace": {"bindings": [{"policy": "Pro User", "boundaries": [{"query": query}]}]}})
}

fn templated(condition: &str, value: &str) -> Value {
    json!({"dynatrace": {"statements": format!("ALLOW {LOGS} WHERE {condition}"), "parameters": {"p": value}}})
}

/// Alice's answer, if she holds this Role.
fn holds(mut spec: Value, permission: &str, with: &[(&str, &str)]) -> Decision {
    let mut catalog = trusting(&Dynatrace);
    spec["subjects"] = alice();
    catalog.declare(Kind::Role, "role", spec);
    catalog.admit();
    let view = View::of(&catalog, at(100));
    let holder = view.holdings(&Asker::from(SubjectId::new(SubjectKind::User, "alice@example.com")));
    let with = with.iter().map(|(key, value)| ((*key).to_owned(), (*value).to_owned())).collect();
    Dynatrace.holds(view, &holder, permission, &with)
}

#[test]
fn the_reference_is_read_whole() {
    let keys = || reference::permissions().filter_map(reference::keys_of);
    assert_eq!((keys().count(), keys().filter(|keys| !keys.is_empty()).count()), (160, 59));
    let words = include_str!("../reference.txt").lines().filter(|line| line.starts_with(' '));
    for operator in words.flat_map(|line| line.split_whitespace().skip(1)) {
        serde_json::from_value::<crate::api::Operator>(operator.into()).unwrap();
    }
}

#[test]
fn what_dynatrace_would_refuse_is_refused_first() {
    use Reason::{InvalidSpec, Unsupported};
    let on_logs = |condition: &str| pasted(&format!("ALLOW {LOGS} WHERE {condition}"));
    let both = json!({"dynatrace": {"bindings": [{"policy": "P", "boundaries": [{"name": "a", "query": "b"}]}]}});
    for (spec, reason, expected) in [
        (
            pasted("ALLOW storage:entities:read WHERE storage:bucket-name = 'x'"),
            InvalidSpec,
            "takes storage:dt.security",
        ),
        (pasted("ALLOW storage:logs:write WHERE storage:host.name = 'x'"), InvalidSpec, "only global ones"),
        (pasted("ALLOW oauth2:clients:manage WHERE oauth2:scopes != 'x'"), Unsupported, "use Equals or NotIn"),
        (on_logs("storage:k8s.namespace.name != 'x'"), Unsupported, "cannot be tested with NotEquals"),
        (on_logs("global:date-time = '2027-03-01T00:00:00Z'"), Unsupported, "use LessThan or GreaterThan"),
        (on_logs("global:week-day NOT IN ('Monday', 'Friday')"), Unsupported, "use Equals or NotEquals or In"),
        (on_logs("global:date-time < '2027-03-01T00:00:00'"), InvalidSpec, "with a zone"),
        (on_logs("global:date < '2027-03-01'"), InvalidSpec, "2027-01-31Z"),
        (on_logs("global:date < '2027-02-30Z'"), InvalidSpec, "2027-01-31Z"),
        (on_logs("global:time-of-day > '09:00'"), InvalidSpec, "09:00+01:00"),
        (on_logs("global:week-day = 'Sundy'"), InvalidSpec, "did you mean Sunday?"),
        (on_logs("global:enviromentId = 'x'"), InvalidSpec, "did you mean global:environmentId?"),
        (on_logs("storage:host.name = '${global:user}'"), Unsupported, "${global:userId}"),
        (on_logs("storage:host.name = '${bindParam:host}'"), Unsupported, "the parameter host"),
        (templated("global:week-day = '${bindParam:p}'", "Sundy"), InvalidSpec, "did you mean Sunday?"),
        (templated("storage:host.name = '${bindParam:p}'", "${global:userId}"), InvalidSpec, "a $ or a brace"),
        (templated("storage:host.name startsWith '${bindParam:p}'", ""), InvalidSpec, "is empty"),
        (bounded("storage:host.name = 'a' AND storage:log.source = 'b';"), InvalidSpec, "expected `;`"),
        (bounded("storage:hostname = 'a';"), InvalidSpec, "did you mean storage:host.name?"),
        (bounded("storage:host.name != 'a';"), Unsupported, "cannot be tested"),
        (bounded("// nothing"), InvalidSpec, "no condition"),
        (bounded(&"storage:host.name = 'a';".repeat(11)), Unsupported, "11 conditions"),
        (both, InvalidSpec, "exactly one"),
    ] {
        let problems = findings(spec).problems;
        let is_right = matches!(&problems[..], [it] if it.reason == reason && it.to_string().contains(expected));
        assert!(is_right, "{expected}: {problems:?}");
    }
}

#[test]
fn what_dynatrace_may_take_is_at_most_a_warning() {
    let window = "global:date-time > '2027-01-01T00:00:00Z'; global:date-time < '2028-01-01T00:00:00Z';";
    for (spec, expected) in [
        (pasted("ALLOW storage:log:read"), Some("did you mean storage:logs:read?")),
        (pasted("ALLOW storage:logs:read WHERE storage:hostname = 'x'"), Some("did you mean storage:host.name?")),
        (pasted("DENY storage:logs:read WHERE global:week-day = 'Sunday'"), Some("denies the whole table")),
        (pasted("DENY storage:buckets:read WHERE storage:bucket-name = 'x'"), None),
        (pasted("ALLOW settings:objects:read WHERE settings:schemaId NOT IN ('written as !=')"), None),
        (pasted("ALLOW automation:workflows:run WHERE global:usernameDomain = '${global:userId}'"), None),
        (templated("storage:host.name = 'x'", "unused"), Some("no rule of this Role uses \"p\"")),
        (templated("storage:host.name = '${bindParam:p}'", "a,b"), Some("is one text here, commas included")),
        (templated("storage:host.name IN ('${bindParam:p}')", "a,b"), None),
        (bounded(window), Some("are alternatives")),
    ] {
        let found = findings(spec);
        let warnings: Vec<&str> = found.warnings.iter().map(|warning| &*warning.message).take(1).collect();
        let is_right = expected.map_or(warnings.is_empty(), |part| warnings.concat().contains(part));
        assert!(found.problems.is_empty() && is_right, "{expected:?}: {found:?}");
    }
}

#[test]
fn a_conditional_deny_on_a_grail_table_denies_all_of_it() {
    let spec = pasted(&format!("ALLOW {LOGS}; DENY {LOGS} WHERE storage:dt.security_context = 'hr'"));
    let decision = holds(spec, LOGS, &[("storage:dt.security_context", "other")]);
    assert!(!decision.allowed && decision.because[0].contains("drops the conditions"), "{decision:?}");
}

#[test]
fn parameters_are_text_and_a_list_only_where_one_belongs() {
    let reads = |condition, host| holds(templated(condition, "a, b"), LOGS, &[("storage:host.name", host)]).allowed;
    assert_eq!(["b", "a, b"].map(|host| reads("storage:host.name IN ('${bindParam:p}')", host)), [true, false]);
    assert_eq!(["x-b", "x-a, b"].map(|host| reads("storage:host.name = 'x-${bindParam:p}'", host)), [false, true]);
    let breaking_out = templated("storage:host.name = '${bindParam:p}'", "x\"; ALLOW a:b:c");
    assert!(findings(breaking_out).has(Reason::InvalidSpec));
}

#[test]
fn a_default_policy_gives_what_is_documented_within_its_boundary() {
    let pro = json!({"includes": [{"kind": "BuiltinRole", "name": "Pro User"}]});
    assert!(holds(pro.clone(), USE_SERVICE_USER, &[]).allowed);
    assert!(holds(pro, RUN, &[]).because.concat().contains("ask with --live"));
    let uses = |email| {
        let spec = bounded("iam:service-user-email = 'a@example.com';");
        holds(spec, USE_SERVICE_USER, &[("iam:service-user-email", email)]).allowed
    };
    assert_eq!(["a@example.com", "b@example.com"].map(uses), [true, false]);
}

#[test]
fn a_requirement_that_an_included_policy_may_meet_is_a_warning() {
    let outcome = |role: Value| {
        let (mut catalog, bot) = (trusting(&Dynatrace), json!({"kind": "ServiceUser", "name": "bot"}));
        let grant = json!({"serviceUser": {"name": "bot"}, "consent": {"permissions": [LOGS]}});
        catalog.declare(Kind::ServiceUserGrant, "bot", grant);
        let mut role = role;
        role["subjects"] = json!([bot]);
        catalog.declare(Kind::Role, "bot", role);
        let policy = json!({"workflows": [{"id": "w"}], "runAs": bot, "requires": [LOGS]});
        let policy = catalog.declare(Kind::WorkflowPolicy, "policy", policy);
        let found = plan(&mut catalog, &Observed::assumed()).outcomes.remove(&policy).unwrap().desired.findings;
        (found.has(Reason::ConsentMissing), found.warnings.iter().any(|it| it.message.contains("only if Read Logs")))
    };
    let includes = json!([{"kind": "BuiltinRole", "name": "Read Logs"}]);
    assert_eq!(outcome(json!({"includes": includes})), (false, true));
    assert_eq!(
        outcome(json!({"includes": includes, "rules": [{"permissions": [LOGS], "effect": "Deny"}]})),
        (true, false)
    );
    assert_eq!(outcome(pasted("ALLOW storage:spans:read")), (true, false));
}

#[test]
fn a_grant_notes_the_included_policies_that_may_let_others_use_it() {
    let mut catalog = trusting(&Dynatrace);
    let includes = ["Read Logs", "Operators"].map(|name| json!({"kind": "BuiltinRole", "name": name}));
    catalog.declare(Kind::Role, "role", json!({"includes": includes, "subjects": alice()}));
    let grant = catalog.declare(Kind::ServiceUserGrant, "bot", json!({"serviceUser": {"name": "bot"}}));
    let warnings = plan(&mut catalog, &Observed::assumed()).outcomes.remove(&grant).unwrap().desired.findings.warnings;
    assert!(matches!(&warnings[..], [it] if it.message.starts_with("the holders of Operators may")), "{warnings:?}");
}

fn limited() -> Catalog {
    catalog(
        &Dynatrace,
        json!([{"namespaces": ["*"], "limits": {"permissions": [LOGS], "builtinRoles": ["Read Logs"]}}]),
    )
}

#[test]
fn a_limited_namespace_has_parameters_but_not_the_account_nor_other_policies() {
    let is_forbidden = |spec: Value| {
        let mut catalog = limited();
        let key = catalog.declare(Kind::Role, "role", spec);
        plan(&mut catalog, &Observed::assumed()).outcomes[&key].desired.findings.has(Reason::Forbidden)
    };
    assert!(!is_forbidden(templated("storage:host.name = '${bindParam:p}'", "a")));
    assert!(!is_forbidden(json!({"dynatrace": {"level": "Environment"}})));
    assert!(is_forbidden(json!({"dynatrace": {"level": "Account"}})));
    assert!(is_forbidden(bounded("storage:host.name = 'a';")));
    assert!(!is_forbidden(
        json!({"dynatrace": {"bindings": [{"policy": "Read Logs", "boundaries": [{"name": "b"}]}]}})
    ));
}

#[test]
fn a_binding_keeps_its_stored_form() {
    let terms = Terms {
        account_wide: true,
        boundaries: vec!["b".to_owned()],
        parameters: [("p".to_owned(), "v".to_owned())].into(),
        ..Terms::default()
    };
    let stored = r#"{"group":"a \"group\"","accountWide":true,"boundaries":["b"],"parameters":{"p":"v"}}"#;
    assert_eq!((terms.field(), &*terms.value("a \"group\"")), ("boundedBindings", stored));
    assert_eq!(Terms::decode(stored), Some(("a \"group\"".to_owned(), terms)));
    assert_eq!((Terms::default().field(), &*Terms::default().value("sre")), ("groups", "sre"));
}
