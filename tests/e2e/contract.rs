//! What every adapter must do, whatever its engine. An engine joins with a [`Fixture`] and one line of `contract!`.

use serde_json::{Value, json};

use crate::support::*;
pub use crate::tenancy::contract::*;

/// An engine for one test, and the means to set it up and to ask it, behind the operator's back.
pub trait Fixture: Sized {
    /// False if deleting a policy leaves its access in place, as when that access is ownership.
    const DELETING_A_POLICY_REVOKES: bool = true;
    /// False for an engine that can only be observed. Its fixture holds from the start what a scene declares.
    const WRITES: bool = true;

    /// Starts or finds the engine. Its URLs in [`Self::engine_spec`] go through `bed.proxy`.
    async fn start(bed: &Bed) -> Self;

    /// The Engine's connection block, and any other field that the engine needs.
    fn engine_spec(&self) -> Value;

    /// The keys of the Engine's Secret.
    fn credentials(&self) -> Value;

    /// Whether a call changes anything in the engine.
    fn is_write(call: &Call) -> bool;

    /// Makes a user who holds nothing, and returns the name for a `User` subject.
    async fn add_user(&self, name: &str) -> String;

    /// Makes a workflow, and returns its id.
    async fn add_workflow(&self, name: &str) -> String;

    /// What the engine calls a workflow that was added under `name`.
    fn workflow_name(&self, name: &str) -> String {
        name.to_owned()
    }

    /// The spec of a Role, without subjects, that gives the general right to run workflows.
    fn runner_role(&self) -> Value;

    /// A Role's spec with every field of the engine's own block added. Its holders keep what they had.
    fn with_own_block(&self, role: Value) -> Value {
        role
    }

    /// The spec of a policy that lets the holders of the Role `team`, and no others, run a workflow.
    fn policy(&self, workflow: &str, team: &str) -> Value;

    /// The engine's own verdict.
    async fn may_run(&self, user: &str, workflow: &str) -> bool;

    /// Changes a workflow by hand, so that `user` is let in.
    async fn let_in(&self, user: &str, workflow: &str);

    /// All that flowgrant must never change: the workflows' steps, and the grants that others made.
    async fn unmanaged(&self) -> Value;
}

/// Alice and Bob may run workflows in general, and only the team, which is Alice, may run this one.
pub struct Scene<F> {
    pub bed: Bed,
    pub engine: F,
    pub alice: String,
    pub bob: String,
    pub workflow: String,
}

pub const RESOURCES: [(&str, &str); 3] = [(ROLE, "runners"), (ROLE, "team"), (POLICY, "policy")];

impl<F: Fixture> Scene<F> {
    /// The engine and the Engine, with no resources yet.
    pub async fn bare(bed: Bed) -> Self {
        let engine = F::start(&bed).await;
        let (alice, bob) = (engine.add_user("alice").await, engine.add_user("bob").await);
        let workflow = engine.add_workflow("Restart ledger").await;
        bed.credentials(engine.credentials()).await;
        bed.engine(engine.engine_spec()).await;
        Self { bed, engine, alice, bob, workflow }
    }

    /// `more` is laid over each spec.
    pub async fn declare(&self, more: Value) {
        let runners = with(self.engine.runner_role(), json!({"subjects": [user(&self.alice), user(&self.bob)]}));
        let specs = [runners, json!({"subjects": [user(&self.alice)]}), self.engine.policy(&self.workflow, "team")];
        let more = if F::WRITES { more } else { with(more, json!({"mode": "Observe"})) };
        // The policy comes before its Role, which must not matter.
        for ((kind, name), spec) in RESOURCES.into_iter().zip(specs).rev() {
            self.bed.apply(kind, name, with(spec, more.clone())).await;
        }
    }

    pub async fn all_ready(&self) {
        for (kind, name) in RESOURCES {
            self.bed.ready(kind, name).await;
        }
    }

    pub async fn converged() -> (Self, Operator) {
        let scene = Self::bare(Bed::new().await).await;
        scene.declare(json!({})).await;
        let operator = scene.bed.operator();
        scene.all_ready().await;
        assert_eq!(scene.who_runs().await, [true, false], "Ready means that the engine holds it");
        (scene, operator)
    }

    /// Alice, then Bob.
    pub async fn who_runs(&self) -> [bool; 2] {
        [self.engine.may_run(&self.alice, &self.workflow).await, self.engine.may_run(&self.bob, &self.workflow).await]
    }

    pub async fn until_runs(&self, expected: [bool; 2]) {
        eventually(&format!("Alice and Bob may run: {expected:?}"), async || self.who_runs().await == expected).await;
    }

    /// The writes that reached the engine since this was last asked.
    pub fn take_writes(&self) -> Vec<Call> {
        self.bed.proxy.take_calls().into_iter().filter(F::is_write).collect()
    }

    #[track_caller]
    pub fn assert_no_writes(&self) {
        let writes = self.take_writes();
        assert!(writes.is_empty(), "{writes:?}");
    }
}

pub async fn converged_is_silent_even_after_a_restart<F: Fixture>() {
    let (scene, mut operator) = Scene::<F>::converged().await;
    assert_eq!(scene.take_writes().is_empty(), !F::WRITES);
    scene.bed.scan().await;
    let versions = scene.bed.versions().await;
    scene.bed.scan().await;
    operator.terminate().await;
    let _operator = scene.bed.operator();
    scene.bed.scan().await;
    scene.assert_no_writes();
    assert_eq!(scene.bed.versions().await, versions);
}

pub async fn wiped_statuses_are_adopted_again_without_a_write<F: Fixture>() {
    let (scene, operator) = Scene::<F>::converged().await;
    drop(operator);
    let mut inventories = Vec::new();
    for (kind, name) in RESOURCES {
        inventories.push(scene.bed.ready(kind, name).await["status"]["inventory"].take());
        scene.bed.patch_status(kind, name, Value::Null).await;
    }
    scene.take_writes();
    let _operator = scene.bed.operator();
    for ((kind, name), inventory) in RESOURCES.into_iter().zip(inventories) {
        assert_eq!(scene.bed.ready(kind, name).await["status"]["inventory"], inventory);
    }
    scene.assert_no_writes();
}

pub async fn a_hand_edit_is_undone_and_stays_on_record<F: Fixture>() {
    let (scene, operator) = Scene::<F>::converged().await;
    scene.engine.let_in(&scene.bob, &scene.workflow).await;
    assert!(scene.engine.may_run(&scene.bob, &scene.workflow).await);
    scene.bed.edit(ENGINE, &scene.bed.id, json!({"interval": "2s"})).await;

    let corrected = |policy: &Value| {
        policy["status"]["drift"]["lastCorrected"].is_object() && condition(policy, "Drifted")["status"] == "False"
    };
    let policy = scene.bed.until(POLICY, "policy", "corrected", corrected).await;
    assert_eq!(scene.who_runs().await, [true, false]);
    let item = &policy["status"]["drift"]["lastCorrected"]["items"][0];
    assert_ne!(item["desired"], item["observed"]);
    assert!(scene.bed.event("policy", "DriftCorrected").await.contains(&scene.engine.workflow_name("Restart ledger")));
    let write = operator.writes().pop().unwrap();
    assert_eq!(
        write["resources"],
        json!([{"kind": POLICY, "namespace": scene.bed.id, "name": "policy", "generation": 1}])
    );
    assert_ne!(write["before"], write["after"]);

    // This time only the interval can find it.
    scene.engine.let_in(&scene.bob, &scene.workflow).await;
    scene.until_runs([true, false]).await;
}

pub async fn observe_writes_nothing_and_publishes_what_enforce_then_does<F: Fixture>() {
    let scene = Scene::<F>::bare(Bed::new().await).await;
    scene.declare(json!({"mode": "Observe"})).await;
    let operator = scene.bed.operator();
    let runners = scene.bed.ready(ROLE, "runners").await;
    assert_eq!(condition(&runners, "Drifted")["status"], "True");
    assert!(runners["status"]["inventory"].is_null());
    scene.bed.scan().await;
    scene.assert_no_writes();

    scene.bed.edit(ROLE, "runners", json!({"mode": "Enforce"})).await;
    assert_eq!(condition(&scene.bed.ready(ROLE, "runners").await, "Drifted")["status"], "False");
    let written: Vec<Value> = operator.writes().iter().map(|write| write["field"].clone()).collect();
    for item in runners["status"]["drift"]["items"].as_array().unwrap() {
        assert!(written.contains(&item["field"]), "{item} is not among {written:?}");
    }
}

pub async fn edits_expiry_and_deletion_revoke_and_touch_nothing_else<F: Fixture>() {
    let scene = Scene::<F>::bare(Bed::new().await).await;
    let unmanaged = scene.engine.unmanaged().await;
    scene.declare(json!({})).await;
    let _operator = scene.bed.operator();
    scene.all_ready().await;

    scene.bed.edit(ROLE, "team", json!({"subjects": [user(&scene.bob)]})).await;
    scene.until_runs([false, true]).await;
    scene.bed.edit(ROLE, "team", json!({"subjects": []})).await;
    scene.until_runs([false, false]).await;

    scene.bed.edit(ROLE, "team", json!({"subjects": [user(&scene.alice), user(&scene.bob)]})).await;
    scene.until_runs([true, true]).await;
    let lapsing = with(user(&scene.bob), json!({"expiresAt": in_seconds(3)}));
    scene.bed.edit(ROLE, "team", json!({"subjects": [user(&scene.alice), lapsing]})).await;
    scene.until_runs([true, false]).await;

    scene.bed.delete(POLICY, "policy").await;
    assert_eq!(scene.who_runs().await, [!F::DELETING_A_POLICY_REVOKES, false], "deleting opens nothing");
    scene.bed.delete(ROLE, "team").await;
    scene.bed.delete(ROLE, "runners").await;
    assert_eq!(scene.who_runs().await, [false, false]);
    assert_eq!(scene.engine.unmanaged().await, unmanaged);
}

pub async fn deleting_a_role_revokes_before_it_goes<F: Fixture>() {
    for name in ["team", "runners"] {
        let (scene, _operator) = Scene::<F>::converged().await;
        scene.bed.delete(ROLE, name).await;
        assert_eq!(scene.who_runs().await, [false, false], "{name}");
    }
}

pub async fn retain_leaves_the_grants_and_records_them<F: Fixture>() {
    let (scene, operator) = Scene::<F>::converged().await;
    scene.bed.edit(ROLE, "runners", json!({"deletionPolicy": "Retain"})).await;
    let inventory = scene.bed.ready(ROLE, "runners").await["status"]["inventory"].take();
    scene.take_writes();
    scene.bed.delete(ROLE, "runners").await;
    scene.bed.scan().await;
    scene.assert_no_writes();
    assert_eq!(scene.who_runs().await, [true, false]);
    assert_eq!(operator.audit().iter().find(|line| line["audit"] == "retained").unwrap()["inventory"], inventory);
}

pub async fn an_unreadable_engine_shows_in_status_and_revokes_nothing<F: Fixture>() {
    let (scene, operator) = Scene::<F>::converged().await;
    let (bed, id) = (&scene.bed, &scene.bed.id);
    let inventory = bed.ready(ROLE, "runners").await["status"]["inventory"].take();
    scene.take_writes();
    let replies = [
        ("no answer", broken_connection as fn() -> axum::response::Response),
        ("HTML", || html_page(200)),
        ("HTML", || html_page(404)),
        ("500", || json_reply(500, &json!({"error_msg": "SELECT workflow-body"}))),
        ("not what this API documents", || json_reply(200, &json!("workflow-body"))),
    ];
    for (cause, reply) in replies {
        bed.proxy.answer(|_| true, reply);
        bed.reconcile(ENGINE, id).await;
        let engine = bed.failing(ENGINE, id, "EngineUnavailable").await;
        assert!(engine["status"]["lastScanFailure"]["message"].as_str().unwrap().contains(cause), "{engine:#}");
        let runners = bed.failing(ROLE, "runners", "EngineUnavailable").await;
        assert_eq!(condition(&runners, "Drifted")["status"], "Unknown");
        assert_eq!(runners["status"]["inventory"], inventory);
        assert!(!bed.published(&operator).await.contains("workflow-body"));
    }
    bed.proxy.heal();
    bed.reconcile(ENGINE, id).await;
    scene.all_ready().await;
    scene.assert_no_writes();
    assert_eq!(scene.who_runs().await, [true, false]);
}

pub async fn wrong_credentials_revoke_nothing_and_rotation_needs_no_restart<F: Fixture>() {
    let (scene, operator) = Scene::<F>::converged().await;
    let right = scene.engine.credentials();
    let secrets =
        ["apiKey", "clientSecret", "password"].into_iter().filter_map(|key| Some((key, right[key].as_str()?)));
    scene.take_writes();
    scene.bed.credentials(with(right.clone(), secrets.clone().map(|(key, _)| (key, "a-wrong-secret")).collect())).await;
    assert!(
        ready_message(&scene.bed.failing(ENGINE, &scene.bed.id, "EngineUnavailable").await).contains("credentials")
    );
    scene.bed.failing(POLICY, "policy", "EngineUnavailable").await;
    let mut published = scene.bed.published(&operator).await;

    scene.bed.credentials(right.clone()).await;
    scene.bed.ready(ENGINE, &scene.bed.id).await;
    scene.all_ready().await;
    scene.assert_no_writes();
    published += &scene.bed.published(&operator).await;
    for secret in secrets.map(|(_, secret)| secret).chain(["a-wrong-secret"]) {
        assert!(!published.contains(secret), "a secret was published");
    }
}

pub async fn a_role_moves_to_its_engines_own_block_and_back_and_then_leaves_nothing<F: Fixture>() {
    let scene = Scene::<F>::bare(Bed::new().await).await;
    let (bed, unmanaged) = (&scene.bed, scene.engine.unmanaged().await);
    scene.declare(json!({})).await;
    let mut operator = bed.operator();
    scene.all_ready().await;
    let plain = bed.ready(ROLE, "runners").await["spec"].take();
    let own = scene.engine.with_own_block(plain.clone());
    for spec in [&own, &plain, &own] {
        scene.take_writes();
        bed.apply(ROLE, "runners", spec.clone()).await;
        let inventory = bed.ready(ROLE, "runners").await["status"]["inventory"].take();
        assert!(!scene.take_writes().is_empty() || *spec == plain);
        assert_eq!(scene.who_runs().await, [true, false]);

        operator.terminate().await;
        bed.patch_status(ROLE, "runners", Value::Null).await;
        operator = bed.operator();
        assert_eq!(bed.ready(ROLE, "runners").await["status"]["inventory"], inventory);
        scene.assert_no_writes();
    }
    for (kind, name) in RESOURCES.into_iter().rev() {
        bed.delete(kind, name).await;
    }
    assert_eq!(scene.who_runs().await, [false, false]);
    assert_eq!(without_undeletable_rows(scene.engine.unmanaged().await), unmanaged);
}

/// Dataverse deletes no user, and flowgrant no group's team, so those that a resource made stay behind.
pub fn without_undeletable_rows(state: Value) -> Value {
    let is_undeletable = |row: &Value| {
        row["isdisabled"] == true && row["applicationid"].is_string() || row["azureactivedirectoryobjectid"].is_string()
    };
    match state {
        Value::Array(rows) => {
            rows.into_iter().filter(|row| !is_undeletable(row)).map(without_undeletable_rows).collect()
        }
        Value::Object(fields) => {
            let kept = fields.into_iter().filter(|(_, row)| !is_undeletable(row));
            kept.map(|(name, value)| (name, without_undeletable_rows(value))).collect()
        }
        other => other,
    }
}

/// Runs the contract against a fixture: all of it, or the tests that are named.
macro_rules! contract {
    ($fixture:ty) => {
        contract!(
            $fixture:
            converged_is_silent_even_after_a_restart,
            wiped_statuses_are_adopted_again_without_a_write,
            a_hand_edit_is_undone_and_stays_on_record,
            observe_writes_nothing_and_publishes_what_enforce_then_does,
            edits_expiry_and_deletion_revoke_and_touch_nothing_else,
            deleting_a_role_revokes_before_it_goes,
            retain_leaves_the_grants_and_records_them,
            an_unreadable_engine_shows_in_status_and_revokes_nothing,
            wrong_credentials_revoke_nothing_and_rotation_needs_no_restart,
            a_tenant_cannot_take_a_name_even_in_observe_mode,
            a_tenant_cannot_empower_a_service_user_beyond_its_actors,
            a_role_that_is_refused_as_a_cycle_holds_up_no_revocation,
            a_workflow_stays_with_its_holder_across_a_restart_until_it_is_taken_over,
            tighter_limits_reach_the_inventory_of_a_suspended_role,
            limits_on_subjects_cover_whom_a_named_role_stands_for,
            one_unwritable_workflow_holds_back_no_revocation_on_another,
            a_shard_takes_over_from_what_the_cluster_holds_now
        );
    };
    ($fixture:ty: $($test:ident),+) => {
        mod contract {
            use super::*;
            $(
                #[tokio::test(flavor = "multi_thread")]
                async fn $test() {
                    crate::contract::$test::<$fixture>().await;
                }
            )+
        }
    };
}
