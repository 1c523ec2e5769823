//! A review never hides access, whichever read fails. An engine joins with a test like the two at the end.
//!
//! The reads of the live commands are recorded once. Then they are replayed, with each in turn refused, made
//! undecodable, or stripped of one field. Every command must still show all that it showed before, or name something
//! new that it could not see, or exit with 2.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use axum::body::Bytes;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures::future::join_all;
use serde_json::{Value, json};
use tokio::process::Command;

use crate::contract::{Fixture, Scene};
use crate::support::*;

/// The keys that lead to a field of a reply. It stands for that field in every row of each list on the way.
type Field = Vec<String>;
type Recording = BTreeMap<String, (StatusCode, HeaderMap, Bytes)>;

#[derive(Clone, Debug)]
enum Fault {
    Status(u16),
    /// A 200 whose body is cut short.
    Undecodable,
    /// A 200 with JSON of another shape.
    Foreign,
    Without(Vec<Field>),
}

/// One answer, reduced to what matters here.
#[derive(Debug, PartialEq)]
struct Said {
    code: i32,
    /// The access that it shows.
    access: BTreeSet<String>,
    /// What it says that it could not see.
    unseen: BTreeSet<String>,
}

pub struct Trial<'a, F> {
    scene: &'a Scene<F>,
    runners: Vec<String>,
    manifests: Vec<Value>,
    optional: Vec<(&'static str, &'static str)>,
}

impl<F: Fixture> Scene<F> {
    /// A converged scene in which Bob has then been let in by hand, with no operator left to undo that.
    pub async fn with_bob_let_in() -> Self {
        let (scene, mut operator) = Self::converged().await;
        operator.terminate().await;
        scene.engine.let_in(&scene.bob, &scene.workflow).await;
        scene
    }
}

impl<'a, F: Fixture> Trial<'a, F> {
    /// `runners` may run the scene's workflow. Give one for each way in that the engine has: `can-i` is asked about
    /// each. The commands get only the Engine, so that no resource can answer in the engine's place.
    pub fn new(scene: &'a Scene<F>, runners: &[&str]) -> Self {
        let runners = runners.iter().map(ToString::to_string).collect();
        Self { scene, runners, manifests: Vec::new(), optional: Vec::new() }
    }

    /// Gives the commands a resource too, for an engine that shows only the workflows that a policy names.
    #[allow(dead_code, reason = "only some engines need it")]
    pub fn with_manifest(mut self, manifest: Value) -> Self {
        self.manifests.push(manifest);
        self
    }

    /// Spares a field that the vendor documents as left out when it is empty, so that no client can tell. `path` is
    /// any part of the request's path, and `field` the field's last key.
    #[allow(dead_code, reason = "only some engines need it")]
    pub fn optional(mut self, path: &'static str, field: &'static str) -> Self {
        self.optional.push((path, field));
        self
    }

    pub async fn run(mut self) {
        let bed = &self.scene.bed;
        self.manifests.push(bed.get(ENGINE, &bed.id).await.unwrap());
        let (commands, recording) = (self.commands(), Arc::new(self.record().await));
        self.replay(&recording, "", Fault::Foreign);
        let healthy = self.ask(&commands).await;
        self.check_healthy(&healthy);
        let mut hidden = Vec::new();
        for request in recording.keys() {
            let fields = self.fields_that_matter(&recording, request, &healthy).await;
            let whole = [Fault::Status(500), Fault::Status(403), Fault::Undecodable, Fault::Foreign];
            for fault in whole.into_iter().chain(fields.into_iter().map(|field| Fault::Without(vec![field]))) {
                self.replay(&recording, request, fault.clone());
                for ((command, before), after) in commands.iter().zip(&healthy).zip(self.ask(&commands).await) {
                    let is_honest = after.code == 2 || !after.unseen.is_subset(&before.unseen);
                    if let Some(lost) = before.access.difference(&after.access).next().filter(|_| !is_honest) {
                        hidden.push(format!("{request:.200} with {fault:?}: {command:?} hides {lost}"));
                    }
                }
            }
        }
        bed.proxy.heal();
        assert!(hidden.is_empty(), "{}", hidden.join("\n"));
    }

    /// The first two show the most between them, and `who-can` is third.
    fn commands(&self) -> Vec<Vec<&str>> {
        let workflow = self.scene.workflow.as_str();
        let usual =
            [vec!["report"], vec!["can-i", "--list", "--as", &self.runners[0]], vec!["who-can", "run", workflow]];
        usual.into_iter().chain(self.runners.iter().map(|name| vec!["can-i", "run", workflow, "--as", name])).collect()
    }

    /// Only an engine that cannot name anyone may leave the runners out, and it must then give no answer.
    fn check_healthy(&self, healthy: &[Said]) {
        let (who_can, can_i) = (&healthy[2], &healthy[3..]);
        if who_can.code == 2 && !who_can.unseen.is_empty() && !F::WRITES {
            return;
        }
        assert!(self.runners.iter().all(|name| who_can.access.contains(name)), "{who_can:#?}");
        assert!(can_i.iter().all(|said| said.code == 0), "{can_i:#?}");
        assert!(healthy.iter().all(|said| !said.access.is_empty()), "{healthy:#?}");
    }

    async fn record(&self) -> Recording {
        let recording = Arc::<Mutex<Recording>>::default();
        let shared = recording.clone();
        self.scene.bed.proxy.intercept(move |call, forward| {
            let recording = shared.clone();
            async move {
                let known = recording.lock().unwrap().get(&request_of(&call)).cloned();
                if let Some(reply) = known {
                    return reply.into_response();
                }
                let (parts, body) = forward.await.into_parts();
                let reply = (parts.status, parts.headers, axum::body::to_bytes(body, usize::MAX).await.unwrap());
                recording.lock().unwrap().insert(request_of(&call), reply.clone());
                reply.into_response()
            }
        });
        for command in self.commands() {
            self.ask(&[command]).await;
        }
        recording.lock().unwrap().clone()
    }

    /// From now on, calls get their recorded replies, and `request` gets the fault. Any other call is forwarded.
    fn replay(&self, recording: &Arc<Recording>, request: &str, fault: Fault) {
        let (recording, faulty) = (recording.clone(), request.to_owned());
        self.scene.bed.proxy.intercept(move |call, forward| {
            let request = request_of(&call);
            let reply = recording.get(&request).cloned();
            let reply = reply.map(|reply| if request == faulty { fault.spoil(reply) } else { reply.into_response() });
            async move { if let Some(reply) = reply { reply } else { forward.await } }
        });
    }

    /// Most fields are never read. So many are removed at once, and only a set that changes an answer is halved. A field
    /// without which the read fails is left out, since each command is tried with that read failing anyway.
    async fn fields_that_matter(&self, recording: &Arc<Recording>, request: &str, healthy: &[Said]) -> Vec<Field> {
        let mut fields = BTreeSet::new();
        collect_fields(&serde_json::from_slice(&recording[request].2).unwrap_or_default(), &[], &mut fields);
        let is_optional = |field: &Field| {
            self.optional.iter().any(|(path, last)| request.contains(path) && field.last().is_some_and(|it| it == last))
        };
        let (mut pending, mut found) =
            (vec![fields.into_iter().filter(|it| !is_optional(it)).collect::<Vec<_>>()], Vec::new());
        let commands = self.commands();
        while let Some(mut fields) = pending.pop().filter(|fields| !fields.is_empty()) {
            self.replay(recording, request, Fault::Without(fields.clone()));
            let report = self.ask(&commands[..1]).await;
            if report == healthy[..1] && self.ask(&commands[1..2]).await == healthy[1..2] {
                continue;
            }
            match fields.len() {
                1 if report[0].code == 2 => {}
                1 => found.append(&mut fields),
                count => pending.extend([fields.split_off(count / 2), fields]),
            }
        }
        found
    }

    async fn ask(&self, commands: &[Vec<&str>]) -> Vec<Said> {
        let input = json!({"kind": "List", "items": self.manifests}).to_string();
        let answers = commands.iter().map(async |arguments| {
            let mut command = Command::new(BINARY);
            command.args(arguments).args(["--live", "-f", "-", "-o", "json"]).env("KUBECONFIG", "/dev/null");
            // A debug build spends most of each run on decoding the public trust roots, which no stand-in needs.
            command
                .env("SSL_CERT_FILE", format!("{}/apiserver.crt", testbed_var("TESTBED")))
                .env_remove("SSL_CERT_DIR");
            Said::of(&run(command.envs(variables(&self.scene.engine.credentials())), &input).await)
        });
        join_all(answers).await
    }
}

/// The variables that give a command the keys of an Engine's Secret.
pub fn variables(credentials: &Value) -> Vec<(String, String)> {
    let variable = |(key, value): (&String, &Value)| {
        let words = key.chars().flat_map(|c| c.is_uppercase().then_some('_').into_iter().chain(c.to_uppercase()));
        (format!("FLOWGRANT_{}", words.collect::<String>()), value.as_str().unwrap().to_owned())
    };
    credentials.as_object().unwrap().iter().map(variable).collect()
}

/// What tells one read from another. A multipart body has a new boundary each time.
fn request_of(call: &Call) -> String {
    let mut body = String::from_utf8_lossy(&call.body).into_owned();
    let content_type = call.headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
    if let Some((_, boundary)) = content_type.and_then(|value| value.split_once("boundary=")) {
        body = body.replace(boundary, "");
    }
    format!("{} {} {body}", call.method, call.path)
}

impl Fault {
    fn spoil(&self, (status, headers, body): (StatusCode, HeaderMap, Bytes)) -> Response {
        let body = match self {
            Self::Status(status) => return json_reply(*status, &json!({"detail": "refused by the test"})),
            Self::Undecodable => body.slice(..body.len() / 2),
            Self::Foreign => return json_reply(200, &json!({"message": "the service has moved"})),
            Self::Without(fields) => {
                let mut reply: Value = serde_json::from_slice(&body).unwrap_or_default();
                for field in fields {
                    remove_field(&mut reply, field);
                }
                reply.to_string().into()
            }
        };
        (status, headers, body).into_response()
    }
}

fn collect_fields(value: &Value, path: &[String], fields: &mut BTreeSet<Field>) {
    match value {
        Value::Array(rows) => rows.iter().for_each(|row| collect_fields(row, path, fields)),
        Value::Object(object) => {
            for (key, value) in object {
                let field = [path, std::slice::from_ref(key)].concat();
                collect_fields(value, &field, fields);
                fields.insert(field);
            }
        }
        _ => {}
    }
}

fn remove_field(value: &mut Value, field: &[String]) {
    match (value, field) {
        (Value::Array(rows), _) => rows.iter_mut().for_each(|row| remove_field(row, field)),
        (Value::Object(object), [key]) => _ = object.remove(key),
        (Value::Object(object), [key, rest @ ..]) => {
            object.get_mut(key).into_iter().for_each(|inner| remove_field(inner, rest));
        }
        _ => {}
    }
}

fn each(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

impl Said {
    fn of(output: &Output) -> Self {
        assert!(output.code <= 2, "{output:?}");
        let answer = if output.code == 2 && output.stdout.is_empty() { Value::Null } else { output.json() };
        let unseen: BTreeSet<String> = each(&answer["unseen"]).map(Value::to_string).collect();
        assert!(answer.is_null() || answer["complete"] == unseen.is_empty(), "{answer:#}");
        let is_access = |it: &&Value| !["notInForce", "unknown"].contains(&it["basis"].as_str().unwrap_or_default());

        let mut access: BTreeSet<String> =
            each(&answer["subjects"]).map(|it| it["name"].as_str().unwrap().into()).collect();
        access.extend((answer["allowed"] == true).then(|| "a yes".to_owned()));
        for it in each(&answer["engines"][0]["live"]).filter(is_access) {
            let name = if it["id"].is_null() { &it["name"] } else { &it["id"] };
            access.extend(each(&it["verbs"]).chain([&it["kind"]]).map(|verb| format!("{verb} {name}")));
        }
        let matrix = &answer["matrix"];
        for (subject, cells) in each(&matrix["subjects"]).zip(each(&matrix["grid"])) {
            for (workflow, cell) in each(&matrix["workflows"]).zip(each(cells)) {
                let findings =
                    each(&matrix["cells"][usize::try_from(cell.as_u64().unwrap()).unwrap()]).filter(is_access);
                access.extend(findings.map(|it| format!("{} {} {}", subject["name"], it["verb"], workflow["id"])));
            }
        }
        Self { code: output.code, access, unseen }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn keep_hides_nobody() {
    let scene = Scene::<crate::keep::Keep>::with_bob_let_in().await;
    assert_eq!(scene.who_runs().await, [true, true]);
    let leaver = crate::commands::offboarding::Leaver::with_a_key(&scene).await;
    Trial::new(&scene, &[&leaver.name, &scene.bob]).run().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn airflow_hides_nobody() {
    let scene = Scene::<crate::airflow::Airflow>::with_bob_let_in().await;
    assert_eq!(scene.who_runs().await, [true, true]);
    Trial::new(&scene, &[&scene.bob]).run().await;
}
