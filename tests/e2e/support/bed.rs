//! One test's corner of the shared cluster: a namespace, an Engine, and operators that serve only that Engine.

use std::any::Any;
use std::time::{Duration, Instant};

use kube::api::{Api, ApiResource, DeleteParams, DynamicObject, GroupVersionKind, ListParams, Patch, PatchParams};
use kube::{Client, ResourceExt};
use serde_json::{Value, json};
use tokio::sync::RwLock;

use super::{Operator, Output, PATIENCE, Proxy, eventually, flowgrant, testbed_var, with};

pub const ENGINE: &str = "Engine";
pub const ROLE: &str = "Role";
pub const POLICY: &str = "WorkflowPolicy";
pub const GRANT: &str = "ServiceUserGrant";
pub const SECRET: &str = "Secret";
pub const NAMESPACE: &str = "Namespace";

static TESTBED: RwLock<()> = RwLock::const_new(());

/// Methods take a resource as its kind and `name`, or `namespace/name`.
pub struct Bed {
    /// Names the Engine, its Secret and the trusted namespace. It also keeps names in a shared engine apart.
    pub id: String,
    pub client: Client,
    pub proxy: Proxy,
    _turn: Box<dyn Any + Send + Sync>,
}

pub fn condition<'a>(object: &'a Value, name: &str) -> &'a Value {
    object["status"]["conditions"]
        .as_array()
        .into_iter()
        .flatten()
        .find(|condition| condition["type"] == name)
        .unwrap_or(&Value::Null)
}

pub fn ready_message(object: &Value) -> &str {
    condition(object, "Ready")["message"].as_str().unwrap_or_default()
}

/// The rules of kstatus, checked on every status that any test reads.
fn check_conditions(object: &Value) {
    let holds = |name| condition(object, name)["status"] == "True";
    assert!(
        [holds("Ready"), holds("Reconciling"), holds("Stalled")].iter().filter(|holds| **holds).count() <= 1,
        "{object:#}"
    );
    for name in ["Reconciling", "Stalled"] {
        assert!(
            holds(name) || condition(object, name).is_null(),
            "{name} must be removed when it does not hold: {object:#}"
        );
    }
}

impl Bed {
    pub async fn new() -> Self {
        Self::with_turn(Box::new(TESTBED.read().await)).await
    }

    /// For a test that changes what all share. It waits until no other runs.
    pub async fn alone() -> Self {
        Self::with_turn(Box::new(TESTBED.write().await)).await
    }

    async fn with_turn(turn: Box<dyn Any + Send + Sync>) -> Self {
        testbed_var("TESTBED");
        let id = format!("t{}", std::iter::repeat_with(fastrand::lowercase).take(8).collect::<String>());
        let bed = Self { id, client: Client::try_default().await.unwrap(), proxy: Proxy::default(), _turn: turn };
        bed.put(NAMESPACE, &bed.id, json!({})).await.unwrap();
        bed
    }

    /// Makes another namespace, and returns its name.
    pub async fn namespace(&self, suffix: &str) -> String {
        let name = format!("{}-{suffix}", self.id);
        self.put(NAMESPACE, &name, json!({})).await.unwrap();
        name
    }

    pub fn operator_command(&self) -> std::process::Command {
        let mut command = Operator::command();
        command.args([
            "--namespace",
            &self.id,
            "--engine-selector",
            &format!("bed={}", self.id),
            "--log-level",
            "debug",
        ]);
        command
    }

    pub fn operator(&self) -> Operator {
        Operator::spawn(&mut self.operator_command())
    }

    fn resource(kind: &str) -> ApiResource {
        let (group, version) =
            if [ENGINE, ROLE, POLICY, GRANT].contains(&kind) { ("flowgrant.dev", "v1alpha1") } else { ("", "v1") };
        ApiResource::from_gvk(&GroupVersionKind::gvk(group, version, kind))
    }

    pub fn locate<'a>(&self, kind: &str, name: &'a str) -> (Api<DynamicObject>, &'a str) {
        let (namespace, name) = name.split_once('/').unwrap_or((&self.id, name));
        match kind {
            ENGINE | NAMESPACE => (Api::all_with(self.client.clone(), &Self::resource(kind)), name),
            _ => (Api::namespaced_with(self.client.clone(), namespace, &Self::resource(kind)), name),
        }
    }

    /// A server-side apply of an object with these fields.
    pub async fn put(&self, kind: &str, name: &str, fields: Value) -> kube::Result<DynamicObject> {
        let (api, name) = self.locate(kind, name);
        let object = with(
            json!({"apiVersion": Self::resource(kind).api_version, "kind": kind, "metadata": {"name": name}}),
            fields,
        );
        api.patch(name, &PatchParams::apply("test").force(), &Patch::Apply(object)).await
    }

    /// Applies a resource for this bed's Engine.
    pub async fn apply(&self, kind: &str, name: &str, spec: Value) {
        self.put(kind, name, json!({"spec": with(json!({"engineRef": {"name": self.id}}), spec)})).await.unwrap();
    }

    /// Applies the Engine. Unless `spec` says otherwise it trusts this bed's namespace, and reads only when asked.
    pub async fn engine(&self, spec: Value) {
        let usual = json!({"credentialsRef": {"name": self.id}, "interval": "1h", "pollInterval": "0s", "tenants": [{"namespaces": [self.id]}]});
        self.put(ENGINE, &self.id, json!({"metadata": {"labels": {"bed": self.id}}, "spec": with(usual, spec)}))
            .await
            .unwrap();
    }

    /// Applies the Engine's Secret.
    pub async fn credentials(&self, keys: Value) {
        self.put(SECRET, &self.id, json!({"stringData": keys})).await.unwrap();
    }

    pub async fn patch(&self, kind: &str, name: &str, patch: Value) {
        let (api, name) = self.locate(kind, name);
        api.patch(name, &PatchParams::default(), &Patch::Merge(patch)).await.unwrap();
    }

    pub async fn edit(&self, kind: &str, name: &str, spec: Value) {
        self.patch(kind, name, json!({"spec": spec})).await;
    }

    pub async fn patch_status(&self, kind: &str, name: &str, status: Value) {
        let (api, name) = self.locate(kind, name);
        api.patch_status(name, &PatchParams::default(), &Patch::Merge(json!({"status": status}))).await.unwrap();
    }

    pub async fn get(&self, kind: &str, name: &str) -> Option<Value> {
        let (api, name) = self.locate(kind, name);
        api.get_opt(name).await.unwrap().map(|object| json!(object)).inspect(check_conditions)
    }

    /// Waits until the status is of the current generation and `check` holds.
    pub async fn until(&self, kind: &str, name: &str, what: &str, check: impl Fn(&Value) -> bool) -> Value {
        let start = Instant::now();
        loop {
            let object =
                self.get(kind, name).await.unwrap_or_else(|| panic!("{kind} {name} is gone, and was to be {what}"));
            if object["status"]["observedGeneration"] == object["metadata"]["generation"] && check(&object) {
                return object;
            }
            assert!(start.elapsed() < PATIENCE, "{kind} {name} did not become {what}: {:#}", object["status"]);
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }

    pub async fn ready(&self, kind: &str, name: &str) -> Value {
        self.until(kind, name, "Ready", |object| condition(object, "Ready")["status"] == "True").await
    }

    /// Waits until it is not Ready for this reason.
    pub async fn failing(&self, kind: &str, name: &str, reason: &str) -> Value {
        self.until(kind, name, reason, |object| condition(object, "Ready")["reason"] == reason).await
    }

    /// Asks for a fresh read, and waits until that is served.
    pub async fn reconcile(&self, kind: &str, name: &str) -> Value {
        let request = jiff::Timestamp::now().to_string();
        self.patch(kind, name, json!({"metadata": {"annotations": {"flowgrant.dev/reconcile-requested-at": request}}}))
            .await;
        self.until(kind, name, "reconciled", |object| object["status"]["lastHandledReconcileAt"] == *request).await
    }

    /// Runs a whole scan. The second shows that the operator has got past the resources' passes of the first.
    pub async fn scan(&self) {
        self.reconcile(ENGINE, &self.id).await;
        self.reconcile(ENGINE, &self.id).await;
    }

    pub async fn begin_deleting(&self, kind: &str, name: &str) {
        let (api, name) = self.locate(kind, name);
        api.delete(name, &DeleteParams::default()).await.unwrap();
    }

    pub async fn gone(&self, kind: &str, name: &str) {
        eventually(&format!("{kind} {name} is gone"), async || self.get(kind, name).await.is_none()).await;
    }

    pub async fn delete(&self, kind: &str, name: &str) {
        self.begin_deleting(kind, name).await;
        self.gone(kind, name).await;
    }

    /// Every object of a kind in this bed's namespace.
    pub async fn list(&self, kind: &str) -> Vec<DynamicObject> {
        self.locate(kind, "").0.list(&ListParams::default()).await.unwrap().items
    }

    /// Changes when anything is written to one of our resources in this namespace.
    pub async fn versions(&self) -> Vec<String> {
        let mut versions = Vec::new();
        for kind in [ROLE, POLICY, GRANT] {
            versions.extend(
                self.list(kind)
                    .await
                    .iter()
                    .map(|object| format!("{} {:?}", object.name_any(), object.resource_version())),
            );
        }
        versions
    }

    /// Waits for an Event with this reason, and returns its message.
    pub async fn event(&self, name: &str, reason: &str) -> String {
        let mut message = None;
        eventually(&format!("{name} has a {reason} Event"), async || {
            let events = self.list("Event").await.into_iter().map(|event| event.data);
            message =
                events.into_iter().find(|event| event["involvedObject"]["name"] == name && event["reason"] == reason);
            message.is_some()
        })
        .await;
        message.unwrap()["message"].as_str().unwrap().to_owned()
    }

    /// Runs `plan` for this bed's Engine, with these resources laid over the cluster's.
    pub async fn plan(&self, resources: &[(&str, &str, Value)], flags: &[&str]) -> Output {
        let manifests = resources.iter().map(|(kind, name, spec)| {
            let spec = with(json!({"engineRef": {"name": self.id}}), spec.clone());
            let metadata = json!({"name": name, "namespace": self.id});
            json!({"apiVersion": "flowgrant.dev/v1alpha1", "kind": kind, "metadata": metadata, "spec": spec})
                .to_string()
        });
        let files: &[&str] = if resources.is_empty() { &[] } else { &["-f", "-"] };
        let arguments = [&["plan", "--engine", &self.id, "--operator-namespace", &self.id], files, flags].concat();
        flowgrant(&arguments, manifests.collect::<Vec<_>>().join("\n---\n")).await
    }

    /// Scans, and waits until the Engine lists exactly these as unmanaged, exempt ones aside.
    pub async fn until_unmanaged(&self, expected: &[String]) -> Value {
        let names = |engine: &Value| {
            let items = engine["status"]["unmanaged"]["items"].as_array().into_iter().flatten();
            items.filter(|item| item["exempt"].is_null()).map(|item| item["name"].clone()).collect::<Vec<_>>()
        };
        self.scan().await;
        let has_them =
            |engine: &Value| names(engine) == expected && engine["status"]["unmanaged"]["count"] == expected.len();
        self.until(ENGINE, &self.id, &format!("aware of {expected:?}"), has_them).await
    }

    /// All that the operator has published: its log, and the statuses and Events.
    pub async fn published(&self, operator: &Operator) -> String {
        let mut objects = vec![json!(self.get(ENGINE, &self.id).await)];
        for kind in [ROLE, POLICY, GRANT, "Event"] {
            objects.push(json!(self.list(kind).await));
        }
        format!("{}{}", operator.log(), json!(objects))
    }
}
