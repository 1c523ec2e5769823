//! Whose connections a cloud flow uses. Its definition is read for that alone, and is not kept.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::ids;
use super::odata::{Api, Id, List};
use crate::api::ActorKind;
use crate::engines::Result;
use crate::engines::dataverse::model::{CONNECTIONS, PROVIDED_CONNECTIONS, RUN_AS, STORED_CONNECTIONS};
use crate::plan::{Object, Observed, Query, Target};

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

/// Each connection's name, and whose it is. `None` if the definition does not say.
fn connections(definition: &str) -> Option<Vec<(String, ActorKind)>> {
    let references = serde_json::from_str::<Definition>(definition).ok()?.properties.connection_references;
    let actors =
        references.into_iter().flatten().map(|(name, it)| match &*it.runtime_source.or(it.source)?.to_lowercase() {
            "embedded" => Some((name, ActorKind::Owner)),
            "invoker" => Some((name, ActorKind::Initiator)),
            _ => None,
        });
    actors.collect()
}

/// Only the published definition is read, since a draft does not run.
pub async fn read_connections(api: &Api, query: &Query, observed: &mut Observed) -> Result<()> {
    let list = List::of("workflows", "workflowid,name,clientdata");
    for part in ids(query, CONNECTIONS).collect::<Vec<_>>().chunks(FLOWS_IN_A_CALL) {
        for flow in api.rows_among::<Flow>(&list, "workflowid", part.iter().copied().collect()).await? {
            let mut object = Object::named(flow.name.unwrap_or_default());
            if let Some(connections) = flow.clientdata.as_deref().and_then(connections) {
                let of = |actor| connections.iter().filter(move |(_, it)| *it == actor).map(|(name, _)| name);
                object = object
                    .with(RUN_AS, connections.iter().map(|(_, actor)| format!("{actor:?}")))
                    .with(STORED_CONNECTIONS, of(ActorKind::Owner))
                    .with(PROVIDED_CONNECTIONS, of(ActorKind::Initiator));
            }
            observed.insert(Target::new(CONNECTIONS, flow.workflowid.as_str()), object);
        }
    }
    Ok(())
}
