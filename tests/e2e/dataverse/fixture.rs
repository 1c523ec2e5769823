//! The stand-in as the contract's fixture, and the stage for the other tests.

use serde_json::{Value, json};

use super::standin::{CLIENT_ID, CLIENT_SECRET, Environment, NORDICS, READ, SALES, StandIn, is_write};
use crate::contract::Fixture;
use crate::support::*;

pub const CLOUD: u8 = 5;
pub const DESKTOP: u8 = 6;
pub const TENANT: &str = "11111111-2222-4333-8444-555555555555";

pub struct Dataverse {
    pub standin: StandIn,
    proxied_url: String,
}

impl Dataverse {
    fn user_id(&self, name: &str) -> String {
        self.standin.env().find("systemusers", "domainname", name).remove(0)
    }
}

pub fn engine_spec(url: &str) -> Value {
    json!({"dataverse": {"url": url, "tenantId": TENANT, "tokenUrl": format!("{url}/token")}})
}

impl Fixture for Dataverse {
    async fn start(bed: &Bed) -> Self {
        let standin = StandIn::start().await;
        // Lists of privileges, users and units all take several pages.
        standin.env().quirks.page_size = 3;
        Self { proxied_url: bed.proxy.before(standin.url()).await, standin }
    }

    fn engine_spec(&self) -> Value {
        with(engine_spec(&self.proxied_url), json!({"requestsPerMinute": 1_000_000}))
    }

    fn credentials(&self) -> Value {
        json!({"clientId": CLIENT_ID, "clientSecret": CLIENT_SECRET})
    }

    fn is_write(call: &Call) -> bool {
        is_write(call)
    }

    /// Each is below the root unit, so that it needs a copy of every role.
    async fn add_user(&self, name: &str) -> String {
        self.standin.env().add_user(&format!("{name}@Example.com"), if name == "alice" { SALES } else { NORDICS });
        email(name)
    }

    async fn add_workflow(&self, name: &str) -> String {
        self.standin.env().add_flow(name, DESKTOP)
    }

    fn runner_role(&self) -> Value {
        let actions = ["Create", "Write", "Append", "AppendTo"];
        let on = |table| actions.map(|action| format!("prv{action}{table}"));
        let reads = ["prvReadWorkflow", "prvReaddesktopflowbinary"];
        json!({"rules": [rule(&on("flowsession"), "User"), rule(&on("workflowbinary"), "User"), rule(&reads, "User")]})
    }

    fn with_own_block(&self, mut role: Value) -> Value {
        const GROUP: &str = "9c0ffee0-0000-4000-8000-000000000001";
        self.standin.env().entra_groups.insert(GROUP.into(), "SRE".into());
        role["subjects"].as_array_mut().unwrap().push(team(GROUP));
        with(role, json!({"dataverse": {"groupTeams": [{"group": GROUP, "membership": "Members"}]}}))
    }

    fn policy(&self, workflow: &str, team: &str) -> Value {
        json!({"workflows": [{"id": workflow, "type": "DesktopFlow"}], "access": [may(role(team), &["run"])]})
    }

    async fn may_run(&self, user: &str, workflow: &str) -> bool {
        let user = self.user_id(user);
        self.standin.env().may_run(&user, workflow)
    }

    async fn let_in(&self, user: &str, workflow: &str) {
        let user = self.user_id(user);
        self.standin.env().share("workflow", workflow, &user, READ);
    }

    async fn unmanaged(&self) -> Value {
        self.standin.env().snapshot()
    }
}

/// An Engine with no resources and no operator yet.
pub struct Stage {
    pub bed: Bed,
    pub engine: Dataverse,
}

impl Stage {
    pub async fn new() -> Self {
        let bed = Bed::new().await;
        let engine = Dataverse::start(&bed).await;
        engine.standin.env().quirks.page_size = 5000;
        bed.credentials(engine.credentials()).await;
        bed.engine(engine.engine_spec()).await;
        Self { bed, engine }
    }

    pub fn env(&self) -> std::sync::MutexGuard<'_, Environment> {
        self.engine.standin.env()
    }

    /// Adds people in Sales, and returns their ids.
    pub fn people<const N: usize>(&self, names: [&str; N]) -> [String; N] {
        names.map(|name| self.env().add_user(&email(name), SALES))
    }

    /// Applies a Role that gives Read on flows at User depth, as the role `Readers`.
    pub async fn readers(&self, subjects: &[Value]) {
        let spec =
            json!({"externalName": "Readers", "rules": [rule(&["prvReadWorkflow"], "User")], "subjects": subjects});
        self.bed.apply(ROLE, "readers", spec).await;
    }

    /// Waits until the Ready condition's message has this text, and returns its reason.
    pub async fn told(&self, kind: &str, name: &str, text: &str) -> String {
        let object = self.bed.until(kind, name, text, |object| ready_message(object).contains(text)).await;
        condition(&object, "Ready")["reason"].as_str().unwrap().to_owned()
    }

    pub async fn warned(&self, kind: &str, name: &str, text: &str) -> Value {
        self.bed.until(kind, name, text, |object| object["status"]["warnings"].to_string().contains(text)).await
    }

    /// Scans, and asserts that this writes nothing.
    pub async fn assert_settled(&self) {
        self.bed.proxy.take_calls();
        self.bed.scan().await;
        let writes: Vec<Call> = self.bed.proxy.take_calls().into_iter().filter(is_write).collect();
        assert!(writes.is_empty(), "{writes:?}");
    }
}

pub fn email(name: &str) -> String {
    format!("{name}@example.com")
}

pub fn person(name: &str) -> Value {
    user(&email(name))
}

pub fn team(name: &str) -> Value {
    json!({"kind": "Group", "name": name})
}

pub fn application(name: &str) -> Value {
    json!({"kind": "ServiceUser", "name": name})
}

pub fn may(subject: Value, verbs: &[&str]) -> Value {
    with(subject, json!({"verbs": verbs}))
}

pub fn rule(permissions: &[impl serde::Serialize], depth: &str) -> Value {
    json!({"permissions": permissions, "depth": depth})
}

/// Runs a command on the Engine and `resources`.
pub async fn live(standin: &StandIn, arguments: &[&str], resources: &str) -> Output {
    let spec = json!({"credentialsRef": {"name": "x"}, "tenants": [{"namespaces": ["*"]}]});
    let engine = json!({
        "apiVersion": "flowgrant.dev/v1alpha1", "kind": "Engine", "metadata": {"name": "dataverse"},
        "spec": with(engine_spec(standin.url()), spec),
    });
    let mut command = tokio::process::Command::new(BINARY);
    command.args(arguments).args(["-f", "-"]).env("KUBECONFIG", "/dev/null").env_remove("KUBERNETES_SERVICE_HOST");
    command.env("FLOWGRANT_CLIENT_ID", CLIENT_ID).env("FLOWGRANT_CLIENT_SECRET", CLIENT_SECRET);
    run(&mut command, format!("{engine}\n---\n{resources}")).await
}

/// A resource of the namespace `finance`, as a document for [`live`].
pub fn manifest(kind: &str, name: &str, spec: Value) -> String {
    let resource = json!({
        "apiVersion": "flowgrant.dev/v1alpha1", "kind": kind, "metadata": {"name": name, "namespace": "finance"},
        "spec": with(spec, json!({"engineRef": {"name": "dataverse"}})),
    });
    format!("{resource}\n---\n")
}

/// What `plan` says of `resources` as JSON, with its diagnostics.
pub async fn planned(standin: &StandIn, resources: &str) -> Value {
    let mut plan = live(standin, &["plan", "--no-cluster", "-o", "json"], resources).await.json();
    json!({"changes": plan["engines"][0]["changes"].take(), "diagnostics": plan["diagnostics"].take()})
}

#[track_caller]
pub fn assert_says(said: &impl std::fmt::Display, text: &str) {
    assert!(said.to_string().contains(text), "{text:?} is not in {said}");
}
