//! Flux's apply engine and kstatus, and Argo CD's interpreter, on statuses that the operator wrote.

use serde_json::{Value, json};
use tokio::process::Command;

use super::{declare_bot, documents, read, stream};
use crate::contract::{Fixture, Scene};
use crate::keep::Keep;
use crate::support::*;

async fn fluxsync(action: &str, objects: &[Value]) -> Output {
    run(Command::new("fluxsync").arg(action), stream(objects)).await
}

/// `argo` is the start of the status and message.
async fn assert_health(object: &Value, kstatus: &str, argo: &str) {
    let verdict = fluxsync("status", std::slice::from_ref(object)).await.succeeded().stdout;
    assert_eq!(verdict.trim(), kstatus, "{object:#}");
    let key = format!("resource.customizations.health.flowgrant.dev_{}", object["kind"].as_str().unwrap());
    let script = documents(&read("deploy/argocd/argocd-cm.yaml"))[0]["data"][key].take();
    let verdict = run(Command::new("argohealth").arg(script.as_str().unwrap()), object.to_string()).await.succeeded();
    assert!(verdict.stdout.starts_with(argo), "{verdict:?} for {object:#}");
}

#[tokio::test(flavor = "multi_thread")]
async fn kstatus_and_argo_cd_tell_the_truth_in_every_state() {
    let scene = Scene::<Keep>::bare(Bed::new().await).await;
    let (bed, id) = (&scene.bed, scene.bed.id.as_str());
    scene.declare(json!({})).await;
    declare_bot(bed).await;
    let every_kind = [(ENGINE, id), (ROLE, "runners"), (POLICY, "policy"), (GRANT, "bot")];
    for (kind, name) in every_kind {
        assert_health(&bed.get(kind, name).await.unwrap(), "InProgress", "Progressing: waiting for flowgrant").await;
    }

    let mut operator = bed.operator();
    for (kind, name) in every_kind {
        assert_health(&bed.ready(kind, name).await, "Current", "Healthy").await;
    }

    bed.apply(ROLE, "other", json!({"includes": [role("missing")]})).await;
    let waiting = bed.failing(ROLE, "other", "ReferenceNotFound").await;
    assert_health(&waiting, "InProgress", "Progressing: ReferenceNotFound").await;
    bed.apply(ROLE, "other", json!({"includes": [role("other")]})).await;
    assert_health(&bed.failing(ROLE, "other", "RoleCycle").await, "Failed", "Degraded: RoleCycle").await;

    // Neither an old failure nor an old success says anything of a new spec.
    operator.terminate().await;
    bed.apply(ROLE, "other", json!({"suspend": false})).await;
    bed.edit(POLICY, "policy", json!({"mode": "Observe"})).await;
    for (kind, name) in [(ROLE, "other"), (POLICY, "policy")] {
        assert_health(&bed.get(kind, name).await.unwrap(), "InProgress", "Progressing: waiting for flowgrant").await;
    }

    scene.engine.let_in(&scene.bob, &scene.workflow).await;
    let _operator = bed.operator();
    let drifted = bed.until(POLICY, "policy", "drifted", |it| condition(it, "Drifted")["status"] == "True").await;
    assert_health(&drifted, "Current", "Healthy: Drifted").await;

    bed.edit(ROLE, "team", json!({"suspend": true})).await;
    assert_health(&bed.ready(ROLE, "team").await, "Current", "Suspended").await;

    bed.proxy.answer(|_| true, || json_reply(500, &json!({})));
    bed.begin_deleting(ROLE, "runners").await;
    let deleting = bed.failing(ROLE, "runners", "EngineUnavailable").await;
    assert_health(&deleting, "Terminating", "Progressing: EngineUnavailable: cannot revoke yet").await;
    let down = bed.failing(ENGINE, id, "EngineUnavailable").await;
    assert_health(&down, "InProgress", "Progressing: EngineUnavailable").await;

    bed.proxy.heal();
    bed.reconcile(ENGINE, id).await;
    bed.delete(GRANT, "bot").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_flux_sync_waits_for_the_engine_fails_on_a_refusal_and_prunes() {
    let scene = Scene::<Keep>::bare(Bed::new().await).await;
    let (bed, _operator) = (&scene.bed, scene.bed.operator());
    let object = |kind: &str, name: &str, spec: Value| {
        let spec = with(json!({"engineRef": {"name": bed.id}}), spec);
        json!({"apiVersion": "flowgrant.dev/v1alpha1", "kind": kind, "metadata": {"namespace": bed.id, "name": name}, "spec": spec})
    };
    let team = with(scene.engine.runner_role(), json!({"subjects": [user(&scene.alice)]}));
    let objects = [object(POLICY, "policy", scene.engine.policy(&scene.workflow, "team")), object(ROLE, "team", team)];

    fluxsync("apply", &objects).await.succeeded();
    assert_eq!(scene.who_runs().await, [true, false]);
    assert_eq!(fluxsync("apply", &objects).await.succeeded().stdout.matches("unchanged").count(), 2);

    let refused = fluxsync("apply", &[object(ROLE, "loop", json!({"includes": [role("loop")]}))]).await;
    assert!(refused.code == 1 && refused.stderr.contains("failed early"), "{refused:?}");

    fluxsync("prune", &objects).await.succeeded();
    assert_eq!(scene.who_runs().await, [false, false]);
}
