//! Reads whom flows run as. What runs is the published snapshot, whatever the flow's own row says.

use super::reading::Wanted;
use super::table::{ID, Row, Select, Tables};
use crate::engines::Result;
use crate::engines::servicenow::model::{
    DRAFT_RUN_AS, FLOW, INITIATOR, RUN_AS, RUNS_WITH_ROLES, SCOPE, SYSTEM, UNPUBLISHED,
};
use crate::plan::{Object, Observed, Target};

const SNAPSHOT: &str = "master_snapshot";
const FLOWS: Select<'static> = Select::of("sys_hub_flow", &["name"]).wanting(&["run_as", SNAPSHOT, "sys_scope"]);
const SNAPSHOTS: Select<'static> = Select::of("sys_hub_flow_snapshot", &["run_as"]).wanting(&["run_with_roles"]);

fn run_as(row: &Row) -> Option<&str> {
    Some(match row.get("run_as")? {
        "user" | "" => INITIATOR,
        "system" => SYSTEM,
        other => other,
    })
}

pub async fn read(tables: &Tables, wanted: Wanted<'_>, observed: &mut Observed) -> Result<()> {
    let rows = wanted.rows(tables, FLOWS, FLOW, "name", observed).await?;
    let ids = rows.iter().filter_map(|row| row.get(SNAPSHOT)).collect();
    let snapshots = wanted.related(tables, SNAPSHOTS, ID, &ids).await?;
    for row in &rows {
        let mut flow = Object::named(row.text("name")).with(DRAFT_RUN_AS, run_as(row));
        if let Some(scope) = row.get("sys_scope") {
            flow = flow.with(SCOPE, [scope]);
        }
        let flow = match row.get(SNAPSHOT).map(|id| (id, snapshots.get(id).map(Vec::as_slice))) {
            Some(("", _) | (_, Some([]))) => flow.with(RUN_AS, [UNPUBLISHED]),
            Some((_, Some([snapshot, ..]))) => {
                flow.with(RUN_AS, run_as(snapshot)).flag(RUNS_WITH_ROLES, !snapshot.text("run_with_roles").is_empty())
            }
            None | Some((_, None)) => flow,
        };
        observed.insert(Target::new(FLOW, row.text(ID)), flow);
    }
    Ok(())
}
