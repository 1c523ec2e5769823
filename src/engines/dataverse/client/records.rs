//! Flows, machines and machine groups, each with its owner and shares.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use serde::Deserialize;
use serde_json::json;

use super::odata::{self, Id, List, Request};
use super::principals::{Principal, TEAM_ROWS, USERS};
use super::shares::{Share, Shares};
use super::{Client, ids, names};
use crate::api::WORKFLOW;
use crate::engines::dataverse::live;
use crate::engines::dataverse::model::{
    self, COMPANIONS, DESKTOP_FLOW, IN_UNIT, INHERITED_SHARES, IS_STANDALONE, MACHINE, MACHINE_GROUP, ORGANIZATION,
    OWNER, RECORD_KINDS, SERVICE_USER, SHARES, TEAM, USER,
};
use crate::engines::{EngineError, Result};
use crate::grants::glob;
use crate::plan::{Change, Object, Observed, Query, Target};

const DESKTOP_CATEGORY: u8 = 6;
const DEFAULT_GROUP: u32 = 545_940_002;

pub struct Table {
    pub name: &'static str,
    pub set: &'static str,
    pub key: &'static str,
    column: &'static str,
    kinds: &'static [&'static str],
}

static FLOWS: Table = Table {
    name: "workflow",
    set: "workflows",
    key: "workflowid",
    column: "category",
    kinds: &[WORKFLOW, DESKTOP_FLOW],
};
static MACHINES: Table = Table {
    name: "flowmachine",
    set: "flowmachines",
    key: "flowmachineid",
    column: "_flowmachinegroupid_value",
    kinds: &[MACHINE],
};
static GROUPS: Table = Table {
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

    fn list(&self) -> List {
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
    name: Option<String>,
    #[serde(rename = "_ownerid_value")]
    pub owner: Id,
    #[serde(rename = "_owningbusinessunit_value")]
    unit: Option<Id>,
    category: Option<u8>,
    #[serde(rename = "_flowmachinegroupid_value")]
    group: Option<Id>,
    flowgrouptype: Option<u32>,
}

/// Principals' labels, by id.
pub struct Labels(HashMap<Id, String>);

impl Labels {
    pub fn of(principals: &[Principal]) -> Self {
        Self(principals.iter().map(|principal| (principal.id.clone(), principal.label())).collect())
    }

    fn get(&self, id: &Id) -> String {
        self.0.get(id).cloned().unwrap_or_else(|| format!("principal {id}"))
    }

    pub fn of_share(&self, share: &Share) -> String {
        if share.table == "organization" { ORGANIZATION.to_owned() } else { self.get(&share.principal) }
    }
}

impl Client {
    pub async fn list_records(&self, principals: &[Principal], observed: &mut Observed) -> Result<()> {
        let (mut labels, mut tables) = (Labels::of(principals), [Vec::new(), Vec::new(), Vec::new()]);
        let mut shares = Shares::new();
        for (table, records) in [&FLOWS, &MACHINES, &GROUPS].into_iter().zip(&mut tables) {
            *records = self.api.rows::<Record>(&table.list()).await?;
            shares.extend(self.list_shares(table, records.iter().map(|record| &record.id).collect()).await?);
        }
        self.record(&tables, &shares, &mut labels, observed).await?;
        for kind in RECORD_KINDS {
            observed.mark_listed(kind);
        }
        Ok(())
    }

    pub async fn read_records(&self, query: &Query, observed: &mut Observed) -> Result<()> {
        let (flows, mut machines) = (self.select(&FLOWS, query).await?, self.select(&MACHINES, query).await?);
        let groups = self.select(&GROUPS, query).await?;
        let of_groups = groups.iter().map(|group| group.id.as_str()).collect();
        let members: Vec<Record> = self.api.rows_among(&MACHINES.list(), GROUPS.key, of_groups).await?;
        machines.retain(|machine| members.iter().all(|member| member.id != machine.id));
        machines.extend(members);
        let (tables, mut shares) = ([flows, machines, groups], Shares::new());
        for (table, records) in [&FLOWS, &MACHINES, &GROUPS].into_iter().zip(&tables) {
            shares.extend(self.read_shares(table, records.iter().map(|record| &record.id).collect()).await?);
        }
        self.record(&tables, &shares, &mut Labels::of(&[]), observed).await
    }

    /// The rows of one table that a query names, by id, name or glob.
    async fn select(&self, table: &Table, query: &Query) -> Result<Vec<Record>> {
        let named = table.kinds.iter().flat_map(|kind| names(query, kind));
        let (globs, exact): (BTreeSet<&str>, BTreeSet<&str>) = named.partition(|name| name.contains('*'));
        let mut rows: Vec<Record> = self.api.rows_among(&table.list(), "name", exact).await?;
        for pattern in globs {
            let list = match glob::prefix(pattern) {
                "" => table.list(),
                prefix => table.list().filter(odata::starts_with("name", prefix)),
            };
            let matches = |row: &Record| row.name.as_ref().is_some_and(|name| glob::matches(pattern, name));
            rows.extend(self.api.rows::<Record>(&list).await?.into_iter().filter(matches));
        }
        let mut rows: BTreeMap<String, Record> = rows.into_iter().map(|row| (row.id.to_string(), row)).collect();
        let rest = table.kinds.iter().flat_map(|kind| ids(query, kind)).filter(|id| !rows.contains_key(*id)).collect();
        let by_id: Vec<Record> = self.api.rows_among(&table.list(), table.key, rest).await?;
        rows.extend(by_id.into_iter().map(|row| (row.id.to_string(), row)));
        Ok(rows.into_values().collect())
    }

    pub async fn find_record(&self, target: &Target) -> Result<Record> {
        let table = Table::of(&target.kind);
        self.api
            .rows_among(&table.list(), table.key, [target.id.as_str()].into())
            .await?
            .pop()
            .ok_or(EngineError::Stale)
    }

    pub async fn learn_labels(&self, mut wanted: BTreeSet<&Id>, labels: &mut Labels) -> Result<()> {
        for (directory, key) in [(&USERS, "systemuserid"), (&TEAM_ROWS, "teamid")] {
            wanted.retain(|id| !labels.0.contains_key(id));
            let found = self.principals_among(directory, key, wanted.iter().map(|id| id.as_str()).collect()).await?;
            labels.0.extend(Labels::of(&found).0);
        }
        Ok(())
    }

    /// `tables` are flows, machines and groups. Each group's machines must be among them.
    async fn record(
        &self,
        tables: &[Vec<Record>; 3],
        shares: &Shares,
        labels: &mut Labels,
        observed: &mut Observed,
    ) -> Result<()> {
        let owners = tables.iter().flatten().map(|record| &record.owner);
        let grantees = shares.values().flatten().filter(|it| it.table != "organization").map(|share| &share.principal);
        self.learn_labels(owners.chain(grantees).collect(), labels).await?;
        let mut members = BTreeMap::<&Id, Vec<&Id>>::new();
        for (group, machine) in tables[1].iter().filter_map(|machine| Some((machine.group.as_ref()?, &machine.id))) {
            members.entry(group).or_default().push(machine);
        }
        let kinds = [WORKFLOW, MACHINE, MACHINE_GROUP];
        for (kind, row) in
            kinds.into_iter().zip(tables).flat_map(|(kind, rows)| rows.iter().map(move |row| (kind, row)))
        {
            // It was deleted between the two reads.
            let Some(shares) = shares.get(&row.id) else { continue };
            let labels = &*labels;
            let values = |inherited: bool| {
                shares.iter().filter(|share| share.principal != row.owner).flat_map(move |share| {
                    let (label, rights) =
                        (labels.of_share(share), if inherited { &share.inherited } else { &share.rights });
                    rights.iter().map(move |right| model::share(&label, *right))
                })
            };
            let mut object = Object::named(row.name.as_deref().unwrap_or(row.id.as_str()))
                .with(OWNER, [labels.get(&row.owner)])
                .with(IN_UNIT, row.unit.as_ref().map(Id::as_str))
                .with(SHARES, values(false))
                .with(INHERITED_SHARES, values(true))
                .flag(IS_STANDALONE, row.flowgrouptype == Some(DEFAULT_GROUP));
            if kind != WORKFLOW {
                let companions = members.remove(&row.id).into_iter().flatten().chain(&row.group);
                object = object.with(COMPANIONS, companions.map(Id::as_str));
            }
            let kind = if row.category == Some(DESKTOP_CATEGORY) { DESKTOP_FLOW } else { kind };
            observed.insert(Target::new(kind, row.id.as_str()), object);
        }
        Ok(())
    }

    /// The principal behind each label that has exactly one.
    pub async fn labelled<'l>(&self, labels: BTreeSet<&'l str>) -> Result<BTreeMap<&'l str, Principal>> {
        let mut found = BTreeMap::<String, Vec<Principal>>::new();
        let lookups =
            [(USER, &USERS, "domainname"), (SERVICE_USER, &USERS, "applicationid"), (TEAM, &TEAM_ROWS, "teamid")];
        for (kind, directory, column) in lookups {
            let keys = labels.iter().filter_map(|label| model::parse_label(label)).filter(|(of, _)| *of == kind);
            for principal in self.principals_among(directory, column, keys.map(|(_, key)| key).collect()).await? {
                found.entry(principal.label()).or_default().extend(Some(principal).filter(|it| !it.is_deleted()));
            }
        }
        Ok(labels.into_iter().filter_map(|label| Some((label, live::only(found.remove(label)?)?))).collect())
    }

    /// It sends nothing but the owner, so a flow that is on stays on.
    pub async fn set_owner(&self, change: &Change) -> Result<()> {
        let found = self.labelled(change.after.iter().map(String::as_str).collect()).await?;
        let (_, owner) =
            found.first_key_value().ok_or_else(|| EngineError::unavailable("the new owner is not there yet"))?;
        let link = format!("{}({})", Table::of(&change.target.kind).set, change.target.id);
        self.api.write(Request::update(link, json!({"ownerid@odata.bind": owner.link()}))).await.map(drop)
    }
}
