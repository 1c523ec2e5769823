//! Whose connections a cloud flow uses. Its definition is read for that alone, and is not kept.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::ids;
use super::odata::{Api, Id, List};
use crate::api::ActorKind;
use crate::engines::Result;
use crate::engines::dataverse::model::{CONNECTIONS, RUN_AS};
use crate::plan::{Object, Observed, Query, Target, Values};

/// A definition can take a megabyte.
const FLOWS_IN_A_CALL: usize = 50;

#[derive(Deserialize)]
struct Flow {
    workflowid: Id,
    name: Option<String>,
    clientdata: Option<String>,
}

#[derive(Deserialize)]
struct Definition {
    properties: Properties,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Properties {
    connection_references: Option<BTreeMap<String, Reference>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Reference {
    runtime_source: Option<String>,
    /// What older flows have in its place.
    source: Option<String>,
}

/// `None` if the definition does not say.
fn actors(definition: &str) -> Option<Values> {
    let references = serde_json::from_str::<Definition>(definition).ok()?.properties.connection_references;
    let actors =
        references.into_iter().flatten().map(|(_, it)| match &*it.runtime_source.or(it.source)?.to_lowercase() {
            "embedded" => Some(ActorKind::Owner),
            "invoker" => Some(ActorKind::Initiator),
            _ => None,
        });
    actors.map(|actor| Some(format!("{:?}", actor?))).collect()
}

pub async fn read_connections(api: &Api, query: &Query, observed: &mut Observed) -> Result<()> {
    let list = List::of("workflows", "workflowid,name,clientdata");
    for part in ids(query, CONNECTIONS).collect::<Vec<_>>().chunks(FLOWS_IN_A_CALL) {
        for flow in api.rows_among::<Flow>(&list, "workflowid", part.iter().copied().collect()).await? {
            let mut object = Object::named(flow.name.unwrap_or_default());
            if let Some(actors) = flow.clientdata.as_deref().and_then(actors) {
                object = object.with(RUN_AS, actors);
            }
            observed.insert(Target::new(CONNECTIONS, flow.workflowid.as_str()), object);
        }
    }
    Ok(())
}
