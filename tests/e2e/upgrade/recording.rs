//! What an operator wrote: its calls to the engine, and the objects that it left in the cluster.
//!
//! Playing the calls again leaves a fresh engine as that operator left its own. The engine chooses new ids and secrets,
//! so whatever differs in a reply is replaced in all that follows.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use axum::body::{Body, to_bytes};
use axum::http::Method;
use axum::response::Response;
use base64::prelude::{BASE64_STANDARD, Engine};
use kube::api::PostParams;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::Mutex;
use uuid::Uuid;

use crate::contract::{Fixture, Scene};
use crate::support::*;

const HEADERS: [&str; 8] =
    ["accept", "odata-version", "odata-maxversion", "authorization", "x-api-key", "content-type", "prefer", "if-match"];
const SECRET_FIELDS: [&str; 4] = ["access_token", "accessToken", "secret", "password"];

#[derive(Serialize, Deserialize)]
pub struct Exchange {
    method: String,
    path: String,
    headers: BTreeMap<String, String>,
    body: String,
    reply: Value,
}

#[derive(Serialize, Deserialize)]
pub struct Recording {
    calls: Vec<Exchange>,
    objects: Vec<Value>,
}

/// Notes every call but a GET. They are passed on one at a time, so that their order is the engine's too.
pub fn listen(proxy: &Proxy) -> Arc<Mutex<Vec<Exchange>>> {
    let calls = Arc::<Mutex<Vec<Exchange>>>::default();
    let noted = calls.clone();
    proxy.intercept(move |call, forward| {
        let noted = noted.clone();
        async move {
            if call.method == Method::GET || call.path == "/workflows/query" {
                return forward.await;
            }
            let mut noted = noted.lock().await;
            let (parts, body) = forward.await.into_parts();
            let reply = to_bytes(body, usize::MAX).await.unwrap();
            let header = |name: &str| Some((name.to_owned(), call.headers.get(name)?.to_str().unwrap().to_owned()));
            noted.push(Exchange {
                headers: HEADERS.into_iter().filter_map(header).collect(),
                method: call.method.to_string(),
                path: call.path,
                body: String::from_utf8(call.body.to_vec()).unwrap(),
                reply: serde_json::from_slice(&reply).unwrap_or_default(),
            });
            Response::from_parts(parts, Body::from(reply))
        }
    });
    calls
}

/// What differs from one test to the next, each with the word that stands for it in a recording.
fn variables<F: Fixture>(scene: &Scene<F>) -> Vec<(String, String)> {
    let credentials = scene.engine.credentials();
    let key = credentials["apiKey"].as_str().or(credentials["password"].as_str());
    let key = key.map(|key| ("ADMIN-KEY".to_owned(), key.to_owned()));
    let host = url_of(scene).replace("http://", "");
    let others = [
        ("ENGINE-HOST-ENCODED", host.replace(':', "%3A")),
        ("ENGINE-HOST", host),
        ("WORKFLOW-ID", scene.workflow.clone()),
        ("BED-ID", scene.bed.id.clone()),
    ];
    key.into_iter().chain(others.map(|(word, value)| (word.to_owned(), value))).collect()
}

fn url_of<F: Fixture>(scene: &Scene<F>) -> String {
    let mut fields = strings(&scene.engine.engine_spec(), "").into_iter();
    fields.find(|(place, _)| place.ends_with("/url") || place.ends_with("ApiUrl")).unwrap().1
}

fn replaced<T: Serialize + for<'de> Deserialize<'de>>(value: &T, replacements: &[(String, String)]) -> T {
    let text = replacements.iter().fold(json!(value).to_string(), |text, (old, new)| text.replace(old, new));
    serde_json::from_str(&text).unwrap()
}

/// Each string in `value`, with its place.
fn strings(value: &Value, place: &str) -> Vec<(String, String)> {
    match value {
        Value::String(text) => vec![(place.to_owned(), text.clone())],
        Value::Array(items) => {
            items.iter().enumerate().flat_map(|(i, it)| strings(it, &format!("{place}/{i}"))).collect()
        }
        Value::Object(fields) => fields.iter().flat_map(|(name, it)| strings(it, &format!("{place}/{name}"))).collect(),
        _ => Vec::new(),
    }
}

/// How a status and a Secret tell one value of a key from another.
fn fingerprint(key: &str) -> String {
    format!("#{:08x}", Uuid::new_v5(&Uuid::NAMESPACE_OID, key.as_bytes()).as_fields().0)
}

/// A secret, and its fingerprint.
fn forms(secret: &str) -> [String; 2] {
    [secret.to_owned(), fingerprint(secret)]
}

impl Recording {
    /// It holds no secret, and nothing that belongs to this one run of the test bed.
    pub fn new<F: Fixture>(scene: &Scene<F>, calls: Vec<Exchange>, objects: Vec<Value>) -> Self {
        let documents =
            calls.iter().flat_map(|call| [call.reply.clone(), serde_json::from_str(&call.body).unwrap_or_default()]);
        let secrets = documents.flat_map(|document| strings(&document, ""));
        let secrets = secrets.filter(|(place, _)| SECRET_FIELDS.iter().any(|field| place.ends_with(field)));
        let words = secrets
            .enumerate()
            .flat_map(|(i, (_, secret))| forms(&secret).into_iter().zip(forms(&format!("SECRET-{i:03}"))));
        // The admin's password is among the secrets too, and must become the word that `restore` knows.
        let mut variables: Vec<_> = variables(scene).into_iter().map(|(word, value)| (value, word)).collect();
        let words = words.filter(|(secret, _)| variables.iter().all(|(value, _)| value != secret));
        let mut words: Vec<_> = words.collect();
        words.append(&mut variables);
        let objects = objects.into_iter().map(|mut object| {
            let kept = ["name", "namespace", "labels", "annotations", "finalizers"];
            object["metadata"].as_object_mut().unwrap().retain(|field, _| kept.contains(&field.as_str()));
            let decoded = |value: &Value| String::from_utf8(BASE64_STANDARD.decode(value.as_str().unwrap()).unwrap());
            let data = object["data"].as_object().map(|data| data.iter());
            let text: Option<Value> =
                data.map(|data| data.map(|(key, value)| (key, decoded(value).unwrap())).collect());
            with(object, json!({"data": null, "stringData": text}))
        });
        replaced(&Self { calls, objects: objects.collect() }, &words)
    }

    pub fn save(&self, path: &Path) {
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, format!("{:#}\n", json!(self))).unwrap();
    }

    pub fn load(path: &Path) -> Self {
        serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap()
    }

    /// Returns each resource's kind, name and status.
    pub async fn restore<F: Fixture>(&self, scene: &Scene<F>) -> Vec<(String, String, Value)> {
        let (mut replacements, url) = (variables(scene), url_of(scene));
        let client = reqwest::Client::builder().no_proxy().build().unwrap();
        for call in &self.calls {
            let call = replaced(call, &replacements);
            let request = client.request(call.method.parse().unwrap(), format!("{url}{}", call.path)).body(call.body);
            let reply = call.headers.iter().fold(request, |request, (name, value)| request.header(name, value)).send();
            let reply = reply.await.unwrap();
            let (status, body) = (reply.status(), reply.text().await.unwrap());
            assert!(status.is_success(), "{} {}: {status} {body}", call.method, call.path);
            let reply = serde_json::from_str(&body).unwrap_or(Value::Null);
            for (place, old) in strings(&call.reply, "").into_iter().filter(|(_, old)| old.len() >= 10) {
                let new = reply.pointer(&place).and_then(Value::as_str).filter(|new| *new != old);
                replacements.extend(new.into_iter().flat_map(|new| forms(&old).into_iter().zip(forms(new))));
            }
        }
        let mut restored = Vec::new();
        for mut object in replaced(&self.objects, &replacements) {
            let text = |value: &Value| value.as_str().unwrap().to_owned();
            let name = format!("{}/{}", text(&object["metadata"]["namespace"]), text(&object["metadata"]["name"]));
            let (kind, status) = (text(&object["kind"]), object["status"].take());
            if kind == SECRET {
                // The release created it under its own field manager, which is how a change by hand is told.
                let params = PostParams { field_manager: Some("flowgrant".to_owned()), dry_run: false };
                let secret = with(object, json!({"apiVersion": "v1"}));
                scene
                    .bed
                    .locate(SECRET, &name)
                    .0
                    .create(&params, &serde_json::from_value(secret).unwrap())
                    .await
                    .unwrap();
            } else {
                scene.bed.put(&kind, &name, with(object, json!({"status": null}))).await.unwrap();
                scene.bed.patch_status(&kind, &name, status.clone()).await;
                restored.push((kind, name, status));
            }
        }
        restored
    }
}
