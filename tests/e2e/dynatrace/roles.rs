//! Roles as policies, groups and bindings.

use std::sync::atomic::Ordering;
use std::time::Duration;

use serde_json::{Value, json};

use super::fixture::*;
use super::standin::Binding;
use crate::contract::{Fixture, Scene};
use crate::support::*;

fn runners(subjects: &[Value]) -> Value {
    json!({"rules": [allow(&[RUN])], "subjects": subjects})
}

/// terraform-provider-dynatrace#461: with SCIM, users exist already and only memberships are to be managed.
#[tokio::test(flavor = "multi_thread")]
async fn people_are_looked_up_and_federated_groups_are_only_bound() {
    let (scene, _operator) = Scene::running().await;
    let carol = scene.engine.add_user("carol").await;
    scene.add_group("from-scim", "SCIM", &scene.bob);
    let unmanaged = scene.engine.unmanaged().await;

    let subjects = [user("Alice@example.com"), group("from-scim"), user("nobody@example.com")];
    let message = scene.apply_until_failing(ROLE, "runners", runners(&subjects), "ReferenceNotFound").await;
    assert_says(&message, "no user nobody@example.com");
    eventually("both run", async || scene.holds(&scene.alice, RUN) && scene.holds(&scene.bob, RUN)).await;

    scene.take_writes();
    scene.apply_until_ready(ROLE, "runners", runners(&[user(&scene.alice), user(&carol), group("from-scim")])).await;
    let writes = scene.take_writes();
    assert!(writes.len() == 1 && writes[0].path.ends_with("/users/carol@Example.com"), "{writes:?}");
    scene.bed.delete(ROLE, "runners").await;
    assert_eq!(scene.engine.unmanaged().await, unmanaged);
}

/// terraform-provider-dynatrace#962, #578 and #1046: a policy that stayed bound, a binding that existed already, and
/// a pair that was bound twice.
#[tokio::test(flavor = "multi_thread")]
async fn bindings_are_adopted_and_revoked_one_by_one() {
    let (scene, _operator) = Scene::running().await;
    let (sre, dev) = (scene.add_group("sre", "SAML", &scene.alice), scene.add_group("dev", "LOCAL", &scene.bob));
    let templated = Binding { parameters: [("team".to_owned(), "dev".to_owned())].into(), ..Binding::default() };
    let policy = {
        let account = &mut scene.state().account;
        let policy = account.add_policy("Standard User", &format!("ALLOW {RUN};"));
        account.policies.get_mut(&policy).unwrap().is_global = true;
        account.bind(&policy, &sre, Binding::default());
        account.bind(&policy, &dev, templated.clone());
        policy
    };
    let bindings = |group: &str| scene.state().account.bindings[group][&policy].clone();

    let subjects = json!({"subjects": [group("sre"), group("dev")]});
    scene
        .apply_until_ready(ROLE, "users", with(subjects.clone(), json!({"includes": [builtin("Standard User")]})))
        .await;
    assert_eq!(scene.take_writes().len(), 1, "the plain binding is adopted as it is");
    assert_eq!((bindings(&sre).len(), bindings(&dev).len()), (1, 2));

    scene.apply_until_ready(ROLE, "users", subjects).await;
    assert_eq!((bindings(&sre), bindings(&dev)), (vec![], vec![templated]));
}

/// terraform-provider-dynatrace#843: two resources that manage one group overwrite each other.
#[tokio::test(flavor = "multi_thread")]
async fn roles_share_a_group_and_take_over_nothing() {
    let (scene, _operator) = Scene::running().await;
    scene.add_group("sre", "LOCAL", &scene.alice);
    let unmanaged = scene.engine.unmanaged().await;
    scene.apply_until_ready(ROLE, "runners", with(runners(&[group("sre")]), json!({"externalName": "Runners"}))).await;
    scene.apply_until_ready(ROLE, "writers", json!({"rules": [allow(&[WRITE])], "subjects": [group("sre")]})).await;
    assert!(scene.holds(&scene.alice, RUN) && scene.holds(&scene.alice, WRITE));

    scene.take_writes();
    for (name, taken) in [("twin", "Runners"), ("over-policy", "Reader"), ("over-group", "sre")] {
        let spec = with(runners(&[user(&scene.bob)]), json!({"externalName": taken}));
        assert_says(&scene.apply_until_failing(ROLE, name, spec, "Conflict").await, taken);
        scene.bed.delete(ROLE, name).await;
    }
    scene.assert_no_writes();

    scene.bed.delete(ROLE, "runners").await;
    assert!(!scene.holds(&scene.alice, RUN) && scene.holds(&scene.alice, WRITE));
    scene.bed.delete(ROLE, "writers").await;
    assert_eq!(scene.engine.unmanaged().await, unmanaged);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_policy_is_compared_by_meaning_and_hand_edits_are_undone() {
    let (scene, _operator) = Scene::running().await;
    let statements = format!("ALLOW {RUN}, storage:logs:read; allow {WRITE} where automation:workflow-type = 'SIMPLE'");
    scene
        .apply_until_ready(
            ROLE,
            "authors",
            json!({"dynatrace": {"statements": statements}, "subjects": [user(&scene.alice)]}),
        )
        .await;
    let policy = scene.state().account.policy(&scene.named("authors")).unwrap();
    let own_group = scene.state().account.group(&scene.named("authors")).unwrap();

    let same =
        format!("ALLOW {WRITE}\n WHERE automation:workflow-type IN ('SIMPLE'); ALLOW storage:logs:read; ALLOW {RUN};");
    scene.state().account.rewrite(&policy, &same);
    scene.take_writes();
    scene.bed.scan().await;
    scene.assert_no_writes();

    {
        let account = &mut scene.state().account;
        account.rewrite(&policy, &format!("ALLOW {RUN}, {WRITE}, storage:logs:read;"));
        account.join(&own_group, &account.uid(&scene.bob));
        account.bind(&policy, &account.group("readers").unwrap(), Binding::default());
    }
    scene.bed.scan().await;
    let role = scene
        .bed
        .until(ROLE, "authors", "corrected", |role| role["status"]["drift"]["lastCorrected"]["count"] == 2)
        .await;
    assert!(!scene.holds(&scene.alice, WRITE) && !scene.holds(&scene.bob, RUN));
    assert_says(&warnings(&role), "also bound to readers");

    // The binding that someone else made stays, but the policy gives nothing through it.
    scene.bed.begin_deleting(ROLE, "authors").await;
    scene.bed.until(ROLE, "authors", "stuck", |role| ready_message(role).contains("still bound")).await;
    assert!(!scene.holds("author@example.com", RUN) && !scene.holds(&scene.alice, RUN));
    scene.state().account.bindings.values_mut().for_each(|policies| _ = policies.remove(&policy));
    scene.bed.gone(ROLE, "authors").await;
    assert_eq!(scene.state().account.policy(&scene.named("authors")), None);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rename_in_dynatrace_does_not_escape_revocation() {
    let (scene, _operator) = Scene::running().await;
    scene.add_group("sre", "SCIM", &scene.bob);
    scene.apply_until_ready(ROLE, "runners", runners(&[user(&scene.alice), group("sre")])).await;
    {
        let account = &mut scene.state().account;
        account.groups.values_mut().for_each(|group| group.name += " renamed");
        account.policies.values_mut().for_each(|policy| policy.name += " renamed");
    }
    assert_says(ready_message(&scene.bed.reconcile(ROLE, "runners").await), "no group sre");
    assert!(scene.holds(&scene.alice, RUN) && scene.holds(&scene.bob, RUN));
    scene.bed.delete(ROLE, "runners").await;
    assert!(!scene.holds(&scene.alice, RUN) && !scene.holds(&scene.bob, RUN));
}

#[tokio::test(flavor = "multi_thread")]
async fn no_step_of_an_edit_lifts_a_deny_or_drops_a_lasting_grant() {
    let scene = Scene::<Dynatrace>::bare(Bed::new().await).await;
    let (alice, bob) = (user(&scene.alice), user(&scene.bob));
    let declare = async |first: &Value, second: &Value, third: &str| {
        let everyone = json!({"rules": [allow(&[RUN, WRITE, third])], "subjects": [alice, bob]});
        scene.bed.apply(ROLE, "everyone", everyone).await;
        scene.bed.apply(ROLE, "first", json!({"rules": [deny(&[WRITE])], "subjects": [first]})).await;
        scene.bed.apply(ROLE, "second", json!({"rules": [deny(&[WRITE])], "subjects": [second]})).await;
        let mut operator = scene.bed.operator();
        for name in ["everyone", "first", "second"] {
            scene.bed.ready(ROLE, name).await;
        }
        operator.terminate().await;
    };
    let uids = [scene.uid(&scene.alice), scene.uid(&scene.bob)];
    let watched = uids.clone();
    let breaches = count_breaches(&scene, move |state| watched.iter().all(|uid| !state.account.holds(uid, WRITE, &[])));
    declare(&alice, &bob, "storage:logs:read").await;
    assert_eq!(breaches.load(Ordering::Relaxed), 0);

    let breaches = count_breaches(&scene, move |state| {
        uids.iter().all(|uid| !state.account.holds(uid, WRITE, &[]) && state.account.holds(uid, RUN, &[]))
    });
    declare(&bob, &alice, "storage:logs:read").await;
    declare(&alice, &bob, "storage:events:read").await;
    assert_eq!(breaches.load(Ordering::Relaxed), 0);
    assert!(scene.holds(&scene.alice, "storage:events:read") && !scene.holds(&scene.alice, "storage:logs:read"));
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_is_allowed_while_its_deny_is_refused() {
    let (scene, _operator) = Scene::running().await;
    let spec =
        |denied: &[&str]| json!({"rules": [allow(&[RUN, WRITE]), deny(denied)], "subjects": [user(&scene.alice)]});
    let message = scene.apply_until_failing(ROLE, "limited", spec(&[WRITE, "unheard:of:thing"]), "Unsupported").await;
    assert_says(&message, "unknown permission unheard:of:thing");
    assert!(!scene.holds(&scene.alice, WRITE) && !scene.holds(&scene.alice, RUN));

    scene.apply_until_ready(ROLE, "limited", spec(&[WRITE])).await;
    assert!(!scene.holds(&scene.alice, WRITE) && scene.holds(&scene.alice, RUN));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_account_is_seen_before_anything_is_written() {
    let (scene, _operator) = Scene::running().await;
    let existing = scene.state().account.policies.len();
    (existing..199)
        .for_each(|i| _ = scene.state().account.add_policy(&format!("other {i}"), "ALLOW storage:logs:read;"));
    let two_policies = json!({"rules": [allow(&[RUN]), deny(&[WRITE])], "subjects": [user(&scene.alice)]});
    assert_says(&scene.apply_until_failing(ROLE, "both", two_policies, "Unsupported").await, "Dynatrace allows 200");
    scene.assert_no_writes();
    scene.apply_until_ready(ROLE, "runners", runners(&[user(&scene.alice)])).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn late_reads_delay_convergence_and_duplicate_nothing() {
    let scene = Scene::<Dynatrace>::bare(Bed::new().await).await;
    let unmanaged = scene.engine.unmanaged().await;
    scene.state().behaviour.lag = Duration::from_millis(1500);
    scene.declare(json!({})).await;
    let _operator = scene.bed.operator();
    scene.all_ready().await;
    assert_eq!(scene.who_runs().await, [true, false]);
    for (kind, name) in crate::contract::RESOURCES {
        scene.bed.begin_deleting(kind, name).await;
    }
    for (kind, name) in crate::contract::RESOURCES {
        scene.bed.gone(kind, name).await;
    }
    assert_eq!(scene.engine.unmanaged().await, unmanaged);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_late_read_after_a_restart_leaves_no_fresh_grant_behind() {
    let scene = Scene::<Dynatrace>::bare(Bed::new().await).await;
    let (unmanaged, earlier) = (scene.engine.unmanaged().await, scene.state().account.clone());
    let operator = scene.bed.operator();
    scene.apply_until_ready(ROLE, "runners", runners(&[user(&scene.alice)])).await;
    drop(operator);

    scene.state().fall_behind(earlier);
    scene.bed.begin_deleting(ROLE, "runners").await;
    let _operator = scene.bed.operator();
    let waiting = scene.bed.failing(ROLE, "runners", "Progressing").await;
    assert!(waiting["status"]["inventory"].is_array(), "{waiting:#}");
    scene.state().behaviour.lag = Duration::ZERO;
    scene.bed.gone(ROLE, "runners").await;
    assert_eq!(scene.engine.unmanaged().await, unmanaged);
}
