//! The three tables whose rows have an owner and shares: flows, machines and machine groups.

use serde::Deserialize;

use super::odata::{Api, Id, List};
use crate::api::WORKFLOW;
use crate::engines::dataverse::model::{DESKTOP_FLOW, MACHINE, MACHINE_GROUP};
use crate::engines::{EngineError, Result};
use crate::plan::Target;

pub struct Table {
    pub name: &'static str,
    pub set: &'static str,
    pub key: &'static str,
    column: &'static str,
    pub kinds: &'static [&'static str],
}

pub static FLOWS: Table = Table {
    name: "workflow",
    set: "workflows",
    key: "workflowid",
    column: "category",
    kinds: &[WORKFLOW, DESKTOP_FLOW],
};

pub static MACHINES: Table = Table {
    name: "flowmachine",
    set: "flowmachines",
    key: "flowmachineid",
    column: "_flowmachinegroupid_value",
    kinds: &[MACHINE],
};

pub static GROUPS: Table = Table {
    name: "flowmachinegroup",
    set: "flowmachinegroups",
    key: "flowmachinegroupid",
    column: "flowgrouptype",
    kinds: &[MACHINE_GROUP],
};

impl Table {
    pub fn of(kind: &str) -> &'static Self {
        [&MACHINES, &GROUPS].into_iter().find(|table| table.kinds.contains(&kind)).unwrap_or(&FLOWS)
    }

    pub fn list(&self) -> List {
        let list =
            List::of(self.set, &format!("{},name,_ownerid_value,_owningbusinessunit_value,{}", self.key, self.column));
        // The table also holds classic workflows, business rules, and a copy of each that is active.
        if self.name == FLOWS.name { list.filter("type eq 1 and (category eq 5 or category eq 6)") } else { list }
    }
}

#[derive(Deserialize)]
pub struct Record {
    #[serde(rename = "workflowid", alias = "flowmachineid", alias = "flowmachinegroupid")]
    pub id: Id,
    pub name: Option<String>,
    #[serde(rename = "_ownerid_value")]
    pub owner: Id,
    #[serde(rename = "_owningbusinessunit_value")]
    pub unit: Option<Id>,
    pub category: Option<u8>,
    #[serde(rename = "_flowmachinegroupid_value")]
    pub group: Option<Id>,
    pub flowgrouptype: Option<u32>,
}

pub async fn find_record(api: &Api, target: &Target) -> Result<Record> {
    let table = Table::of(&target.kind);
    api.rows_among(&table.list(), table.key, [target.id.as_str()].into()).await?.pop().ok_or(EngineError::Stale)
}
