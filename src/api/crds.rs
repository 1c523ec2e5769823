//! The CustomResourceDefinitions, generated from the types.

use kube::CustomResourceExt;
use kube::core::ApiResource;
use serde_json::{Value, json};

use super::{Engine, Kind, Role, ServiceUserGrant, WorkflowPolicy};

pub fn api_resource(kind: Kind) -> ApiResource {
    match kind {
        Kind::Engine => Engine::api_resource(),
        Kind::Role => Role::api_resource(),
        Kind::ServiceUserGrant => ServiceUserGrant::api_resource(),
        Kind::WorkflowPolicy => WorkflowPolicy::api_resource(),
    }
}

pub fn definition(kind: Kind) -> Value {
    let mut crd = json!(match kind {
        Kind::Engine => Engine::crd(),
        Kind::Role => Role::crd(),
        Kind::ServiceUserGrant => ServiceUserGrant::crd(),
        Kind::WorkflowPolicy => WorkflowPolicy::crd(),
    });
    let version = &mut crd["spec"]["versions"][0];
    version["additionalPrinterColumns"] = columns(kind);
    let schema = &mut version["schema"]["openAPIV3Schema"];
    tidy(schema);
    // Without a default on `status` itself, kstatus calls a resource healthy before the operator has seen it.
    schema["properties"]["status"]["default"] = json!({"observedGeneration": -1});
    // It has one writer. Otherwise the API server would track each of its fields in `managedFields`, at every write.
    schema["properties"]["status"]["x-kubernetes-map-type"] = json!("atomic");
    crd
}

/// The OpenAPI schema of a whole object.
pub fn schema(kind: Kind) -> Value {
    definition(kind)["spec"]["versions"][0]["schema"]["openAPIV3Schema"].take()
}

/// Drops defaults, which the API server would write into stored objects so that they never again match Git, and
/// joins the lines that doc comments were wrapped into.
fn tidy(schema: &mut Value) {
    let Some(node) = schema.as_object_mut() else { return };
    for keyword in ["default", "nullable"] {
        node.remove(keyword);
    }
    // The API server refuses this beside `properties`. A map needs it, or the API server drops all of its entries.
    if node.get("additionalProperties").is_some_and(Value::is_boolean) {
        node.remove("additionalProperties");
    }
    if let Some(Value::String(description)) = node.get_mut("description") {
        *description = description.replace('\n', " ");
    }
    if let Some(Value::Array(variants)) = node.get_mut("enum") {
        variants.retain(|variant| !variant.is_null());
    }
    if let Some(items) = node.get_mut("items") {
        tidy(items);
    }
    if let Some(Value::Object(properties)) = node.get_mut("properties") {
        properties.values_mut().for_each(tidy);
    }
}

fn columns(kind: Kind) -> Value {
    let text = |name: &str, path: &str| json!({"name": name, "type": "string", "jsonPath": path});
    let condition =
        |name: &str, of: &str, part: &str| text(name, &format!(".status.conditions[?(@.type==\"{of}\")].{part}"));
    let ready = condition("Ready", "Ready", "status");
    let reason = condition("Reason", "Ready", "reason");
    let (mut columns, message) = if kind == Kind::Engine {
        (vec![text("Product", ".status.product"), ready, reason], condition("Message", "Ready", "message"))
    } else {
        let (engine, mode) = (text("Engine", ".spec.engineRef.name"), text("Mode", ".status.mode"));
        (
            vec![engine, mode, ready, reason, condition("Drifted", "Drifted", "status")],
            text("Message", ".status.summary"),
        )
    };
    if kind == Kind::WorkflowPolicy {
        columns.push(text("Consent", ".status.consent.state"));
    }
    columns.push(json!({"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp"}));
    columns.push(message);
    Value::Array(columns)
}
