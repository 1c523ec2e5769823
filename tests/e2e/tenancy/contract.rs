//! The part of the contract suite that has more than one tenant, workflow or operator.

use serde_json::{Value, json};

use super::{let_a_second_pass, limit_teams, role_in, wide_limits};
use crate::contract::{Fixture, Scene};
use crate::support::*;

/// A scene with nothing declared, and the name of a namespace with wide limits.
async fn with_a_team<F: Fixture>() -> (Scene<F>, String) {
    let scene = Scene::<F>::bare(Bed::new().await).await;
    let team = scene.bed.namespace("team").await;
    limit_teams(&scene.bed, wide_limits()).await;
    (scene, team)
}

fn runners<F: Fixture>(scene: &Scene<F>, subjects: &[Value]) -> Value {
    with(scene.engine.runner_role(), json!({"subjects": subjects}))
}

/// Puts Alice and Bob on the workflow, so that each may run it exactly while some Role gives them the general right.
async fn admit_both<F: Fixture>(scene: &Scene<F>) {
    scene.bed.apply(ROLE, "both", json!({"subjects": [user(&scene.alice), user(&scene.bob)]})).await;
    scene.bed.apply(POLICY, "policy", scene.engine.policy(&scene.workflow, "both")).await;
}

pub async fn a_tenant_cannot_take_a_name_even_in_observe_mode<F: Fixture>() {
    let (scene, team) = with_a_team::<F>().await;
    let (bed, older) = (&scene.bed, format!("{team}/older"));
    bed.apply(ROLE, &older, json!({})).await;
    let_a_second_pass().await;
    admit_both(&scene).await;
    bed.apply(ROLE, "sre", with(runners(&scene, &[user(&scene.alice)]), json!({"externalName": "sre"}))).await;
    let mut operator = bed.operator();
    for (kind, name) in [(ROLE, &*older), (ROLE, "sre"), (POLICY, "policy")] {
        bed.ready(kind, name).await;
    }
    scene.take_writes();

    for mode in ["Observe", "Enforce"] {
        bed.edit(ROLE, &older, json!({"externalName": "sre", "mode": mode})).await;
        assert!(ready_message(&bed.failing(ROLE, &older, "Conflict").await).contains("/sre"));
        operator.terminate().await;
        operator = bed.operator();
        assert_eq!(condition(&bed.reconcile(ROLE, "sre").await, "Ready")["status"], "True");
    }
    scene.assert_no_writes();
    assert_eq!(scene.who_runs().await, [true, false]);
}

pub async fn a_tenant_cannot_empower_a_service_user_beyond_its_actors<F: Fixture>() {
    // It has the form of an id, since one engine names its service users so.
    const DEPLOY: &str = "de910700-0000-4000-8000-000000000000";
    let (scene, team) = with_a_team::<F>().await;
    let bed = &scene.bed;
    bed.apply(ROLE, "bots", json!({"subjects": [service_user(DEPLOY)]})).await;
    let _operator = bed.operator();
    for (name, subject) in [("direct", service_user(DEPLOY)), ("indirect", role_in(&bed.id, "bots"))] {
        let name = format!("{team}/{name}");
        bed.apply(ROLE, &name, runners(&scene, &[subject])).await;
        assert!(ready_message(&bed.failing(ROLE, &name, "Forbidden").await).contains("limits.actors"));
    }
}

pub async fn a_role_that_is_refused_as_a_cycle_holds_up_no_revocation<F: Fixture>() {
    let (scene, team) = with_a_team::<F>().await;
    let (bed, on_call) = (&scene.bed, role_in(&team, "on-call"));
    admit_both(&scene).await;
    bed.apply(ROLE, &format!("{team}/on-call"), json!({"subjects": [user(&scene.alice)]})).await;
    bed.apply(ROLE, "ops", runners(&scene, &[on_call.clone(), user(&scene.bob)])).await;
    let _operator = bed.operator();
    scene.until_runs([true, true]).await;

    let closing = json!({"includes": [role("on-call")], "subjects": [role_in(&bed.id, "ops")]});
    bed.apply(ROLE, &format!("{team}/loop"), closing).await;
    bed.failing(ROLE, &format!("{team}/loop"), "RoleCycle").await;
    bed.edit(ROLE, "ops", json!({"subjects": [on_call]})).await;
    bed.ready(ROLE, "ops").await;
    scene.until_runs([true, false]).await;
}

pub async fn a_workflow_stays_with_its_holder_across_a_restart_until_it_is_taken_over<F: Fixture>() {
    let (scene, team) = with_a_team::<F>().await;
    let (bed, engine, other) = (&scene.bed, &scene.engine, scene.engine.add_workflow("Other").await);
    let (theirs, rival) = (format!("{team}/policy"), format!("{}/policy", bed.namespace("rival").await));
    bed.apply(ROLE, "runners", runners(&scene, &[user(&scene.alice), user(&scene.bob)])).await;
    bed.apply(ROLE, "team", json!({"subjects": [user(&scene.bob)]})).await;
    bed.apply(ROLE, &rival.replace("/policy", "/team"), json!({"subjects": [user(&scene.bob)]})).await;
    bed.apply(POLICY, &rival, engine.policy(&other, "team")).await;
    let_a_second_pass().await;
    bed.apply(ROLE, &format!("{team}/team"), json!({"subjects": [user(&scene.alice)]})).await;
    bed.apply(POLICY, &theirs, engine.policy(&scene.workflow, "team")).await;
    let mut operator = bed.operator();
    for (kind, name) in [(POLICY, &*rival), (POLICY, &*theirs), (ROLE, "runners")] {
        bed.ready(kind, name).await;
    }

    // The older policy is edited while no operator runs.
    operator.terminate().await;
    bed.apply(POLICY, &rival, engine.policy(&scene.workflow, "team")).await;
    operator = bed.operator();
    bed.failing(POLICY, &rival, "Conflict").await;
    operator.terminate().await;
    let _operator = bed.operator();
    bed.apply(POLICY, "policy", engine.policy(&scene.workflow, "team")).await;
    assert!(ready_message(&bed.failing(POLICY, "policy", "Conflict").await).contains("takeOver"));
    assert_eq!(condition(&bed.reconcile(POLICY, &theirs).await, "Ready")["status"], "True");
    assert_eq!(scene.who_runs().await, [true, false]);

    bed.edit(POLICY, "policy", json!({"takeOver": true})).await;
    bed.ready(POLICY, "policy").await;
    bed.failing(POLICY, &theirs, "Conflict").await;
    bed.edit(POLICY, "policy", json!({"takeOver": null})).await;
    bed.ready(POLICY, "policy").await;
    scene.until_runs([false, true]).await;
    bed.edit(POLICY, &rival, json!({"takeOver": true})).await;
    bed.failing(POLICY, &rival, "Forbidden").await;
}

pub async fn tighter_limits_reach_the_inventory_of_a_suspended_role<F: Fixture>() {
    let (scene, team) = with_a_team::<F>().await;
    let (bed, base, giving) = (&scene.bed, format!("{team}/base"), format!("{team}/giving"));
    admit_both(&scene).await;
    bed.apply(ROLE, &base, scene.engine.runner_role()).await;
    bed.apply(ROLE, &giving, json!({"includes": [role("base")], "subjects": [user(&scene.alice)]})).await;
    let _operator = bed.operator();
    scene.until_runs([true, false]).await;

    bed.edit(ROLE, &giving, json!({"suspend": true})).await;
    bed.ready(ROLE, &giving).await;
    bed.apply(ROLE, &base, json!({})).await;
    bed.ready(ROLE, &base).await;
    bed.reconcile(ROLE, &giving).await;
    assert_eq!(scene.who_runs().await, [true, false], "it is suspended, and within the limits");
    limit_teams(bed, json!({})).await;
    scene.until_runs([false, false]).await;
}

pub async fn limits_on_subjects_cover_whom_a_named_role_stands_for<F: Fixture>() {
    let (scene, team) = with_a_team::<F>().await;
    let (bed, giving) = (&scene.bed, format!("{team}/giving"));
    admit_both(&scene).await;
    bed.apply(ROLE, &giving, runners(&scene, &[role_in(&bed.id, "both")])).await;
    let _operator = bed.operator();
    scene.until_runs([true, true]).await;

    limit_teams(bed, with(wide_limits(), json!({"subjects": ["alice*"]}))).await;
    assert!(ready_message(&bed.failing(ROLE, &giving, "Forbidden").await).contains(&scene.bob));
    scene.until_runs([true, false]).await;
    bed.apply(ROLE, &giving, runners(&scene, &[user(&scene.bob)])).await;
    assert!(ready_message(&bed.failing(ROLE, &giving, "Forbidden").await).contains("spec.subjects[0]"));
    assert_eq!(scene.who_runs().await, [true, false], "the last good spec stays in force");
}

pub async fn one_unwritable_workflow_holds_back_no_revocation_on_another<F: Fixture>() {
    let scene = Scene::<F>::bare(Bed::new().await).await;
    let (bed, broken) = (&scene.bed, scene.engine.add_workflow("Broken").await);
    let on_both = |team: &str| {
        let mut spec = scene.engine.policy(&scene.workflow, team);
        spec["workflows"].as_array_mut().unwrap().push(scene.engine.policy(&broken, team)["workflows"][0].take());
        spec
    };
    let id = broken.clone();
    bed.proxy.answer(
        move |call| F::is_write(call) && (call.path.contains(&id) || String::from_utf8_lossy(&call.body).contains(&id)),
        || json_reply(422, &json!({"detail": "this one cannot be saved"})),
    );
    bed.apply(ROLE, "runners", runners(&scene, &[user(&scene.alice), user(&scene.bob)])).await;
    for (team, member) in [("old", &scene.alice), ("new", &scene.bob)] {
        bed.apply(ROLE, team, json!({"subjects": [user(member)]})).await;
    }
    bed.apply(POLICY, "policy", on_both("old")).await;
    let _operator = bed.operator();
    let name = scene.engine.workflow_name("Broken");
    bed.until(POLICY, "policy", "failing", |policy| ready_message(policy).contains(&name)).await;
    scene.until_runs([true, false]).await;

    bed.apply(POLICY, "policy", on_both("new")).await;
    scene.until_runs([false, true]).await;
}

pub async fn a_shard_takes_over_from_what_the_cluster_holds_now<F: Fixture>() {
    let scene = Scene::<F>::bare(Bed::new().await).await;
    let bed = &scene.bed;
    let move_to =
        async |shard: &str| bed.patch(ENGINE, &bed.id, json!({"metadata": {"labels": {"shard": shard}}})).await;
    let start = |shard: &str| {
        let selector = format!("--engine-selector=bed={},shard={shard}", bed.id);
        Operator::spawn(Operator::command().args(["--namespace", &bed.id, &selector, "--listen=127.0.0.1:0"]))
    };
    let (_a, b) = (start("a"), start("b"));
    b.until_readiness(200, "leading").await;
    move_to("a").await;
    scene.declare(json!({})).await;
    scene.all_ready().await;

    let lapsing = with(user(&scene.alice), json!({"expiresAt": in_seconds(15)}));
    bed.edit(ROLE, "team", json!({"subjects": [lapsing]})).await;
    bed.ready(ROLE, "team").await;
    bed.reconcile(POLICY, "policy").await;
    for (kind, name) in [(POLICY, "policy"), (ROLE, "team")] {
        bed.edit(kind, name, json!({"suspend": true})).await;
        bed.ready(kind, name).await;
    }
    move_to("b").await;
    scene.until_runs([false, false]).await;
}
