//! The commands that answer questions, as a user runs them.

mod browser;
mod cluster;
mod diff;
mod engines;
mod files;
mod keep;
pub mod offboarding;
mod report;
mod rounds;
mod unseen;

use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::process::Command;

use crate::support::*;

const KEEP_EXAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/keep");

/// A working folder.
struct Folder(TempDir);

impl Folder {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) -> std::path::PathBuf {
        let path = self.0.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(&path, content).unwrap();
        path
    }

    fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    /// flowgrant, in this folder. `line` is split at spaces.
    fn command(&self, line: &str) -> Command {
        let mut command = Command::new(BINARY);
        command.current_dir(&self.0).args(line.split(' '));
        command
    }

    async fn run(&self, line: &str) -> Output {
        run(&mut self.command(line), "").await
    }
}

/// A resource in the namespace `ns`, for the Engine `keep`.
fn resource(kind: &str, name: &str, spec: Value) -> Value {
    let spec = with(json!({"engineRef": {"name": "keep"}}), spec);
    json!({"apiVersion": "flowgrant.dev/v1alpha1", "kind": kind, "metadata": {"name": name, "namespace": "ns"}, "spec": spec})
}

/// These resources and their Engine, as one file.
fn manifests(resources: impl IntoIterator<Item = Value>) -> String {
    let spec = json!({"keep": {"url": "http://127.0.0.1:1"}, "credentialsRef": {"name": "keep"}, "tenants": [{"namespaces": ["ns"]}]});
    let engine =
        json!({"apiVersion": "flowgrant.dev/v1alpha1", "kind": ENGINE, "metadata": {"name": "keep"}, "spec": spec});
    [engine].into_iter().chain(resources).map(|object| object.to_string()).collect::<Vec<_>>().join("\n---\n")
}

fn holders(name: &str, keep_role: &str, users: &[impl AsRef<str>]) -> Value {
    let subjects: Vec<Value> = users.iter().map(|name| user(name.as_ref())).collect();
    resource(ROLE, name, json!({"includes": [builtin(keep_role)], "subjects": subjects}))
}

fn policy(name: &str, workflow: &str, subjects: impl IntoIterator<Item = Value>) -> Value {
    let access: Vec<Value> = subjects.into_iter().map(|subject| with(subject, json!({"verbs": ["run"]}))).collect();
    resource(POLICY, name, json!({"workflows": [{"name": workflow}], "access": access}))
}

#[track_caller]
fn assert_fails(output: &Output, code: i32, cause: &str) {
    assert!(output.code == code && (output.stderr.contains(cause) || output.stdout.contains(cause)), "{output:#?}");
}
