//! The audit log: one JSON line on standard output for each write to an engine. Other logs go to standard error.

use std::io::Write;

use jiff::Timestamp;
use serde_json::{Value, json};

use crate::api::{InventoryItem, Key, compact};
use crate::engines::Result;
use crate::plan::Change;

fn resource(key: &Key, generation: i64) -> Value {
    json!({"kind": key.kind.as_str(), "namespace": key.namespace, "name": key.name, "generation": generation})
}

pub fn write(engine: &str, change: &Change, generation_of: impl Fn(&Key) -> i64, result: &Result<()>) {
    let resources: Vec<Value> = change.resources.iter().map(|key| resource(key, generation_of(key))).collect();
    emit(&json!({
        "audit": "write",
        "time": Timestamp::now(),
        "engine": engine,
        "target": {"kind": change.target.kind, "id": change.target.id, "description": change.description},
        "field": change.field,
        "before": change.before,
        "after": change.after,
        "resources": resources,
        "result": if result.is_ok() { "accepted" } else { "failed" },
        "error": result.as_ref().err().map(ToString::to_string),
    }));
}

/// A resource has gone, and its grants have not.
pub fn left_behind(engine: &str, key: &Key, generation: i64, inventory: &[InventoryItem]) {
    emit(
        &json!({"audit": "retained", "time": Timestamp::now(), "engine": engine, "resources": [resource(key, generation)], "inventory": compact(&inventory)}),
    );
}

fn emit(line: &Value) {
    if let Err(error) = writeln!(std::io::stdout().lock(), "{line}") {
        tracing::error!(%error, %line, "cannot write the audit log");
    }
}
