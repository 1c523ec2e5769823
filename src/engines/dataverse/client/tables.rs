//! The three tables whose rows have an owner and shares: flows, machines and machine groups.

use std::collections::{BTreeMap, BTreeSet};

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

    fn has_drafts(&self) -> bool {
        self.name == FLOWS.name
    }

    /// Every row. A flow's draft counts only if it was never published, since the published one is what runs.
    pub async fn all_rows(&self, api: &Api) -> Result<Vec<Record>> {
        let mut rows: Vec<Record> = api.rows(&self.list()).await?;
        if self.has_drafts() {
            let mut seen: BTreeSet<Id> = rows.iter().map(|row| row.id.clone()).collect();
            let drafts: Vec<Record> = api.rows(&self.list().with_drafts()).await?;
            rows.extend(drafts.into_iter().filter(|draft| seen.insert(draft.id.clone())));
        }
        Ok(rows)
    }

    /// As [`Self::all_rows`], for the rows that `list` picks by their name. One whose draft alone has such a name comes
    /// under its published name.
    pub async fn rows_named(&self, api: &Api, list: List, is_wanted: impl Fn(&Record) -> bool) -> Result<Vec<Record>> {
        let mut rows = api.rows::<Record>(&list).await?;
        rows.retain(&is_wanted);
        if self.has_drafts() {
            let seen: BTreeSet<Id> = rows.iter().map(|row| row.id.clone()).collect();
            let drafts = api.rows::<Record>(&list.with_drafts()).await?.into_iter();
            let drafts = drafts.filter(|it| is_wanted(it) && !seen.contains(&it.id));
            let mut rest: BTreeMap<Id, Record> = drafts.map(|draft| (draft.id.clone(), draft)).collect();
            let published =
                api.rows_among::<Record>(&self.list(), self.key, rest.keys().map(Id::as_str).collect()).await?;
            rest.extend(published.into_iter().map(|row| (row.id.clone(), row)));
            rows.extend(rest.into_values());
        }
        Ok(rows)
    }

    /// As [`Self::all_rows`], for the rows with these ids.
    pub async fn rows_with_ids(&self, api: &Api, mut ids: BTreeSet<&str>) -> Result<Vec<Record>> {
        let mut rows: Vec<Record> = api.rows_among(&self.list(), self.key, ids.clone()).await?;
        if self.has_drafts() {
            for row in &rows {
                ids.remove(row.id.as_str());
            }
            rows.extend(api.rows_among::<Record>(&self.list().with_drafts(), self.key, ids).await?);
        }
        Ok(rows)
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
    Table::of(&target.kind).rows_with_ids(api, [target.id.as_str()].into()).await?.pop().ok_or(EngineError::Stale)
}
