//! Flows, machines and machine groups, each with its owner and shares.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::json;

use super::labels::Labels;
use super::odata::{self, Api, Id, Request};
use super::principals::PrincipalRow;
use super::shares::{RowShares, Shares};
use super::tables::{FLOWS, GROUPS, MACHINES, Record, Table};
use super::{ids, labels, names, shares};
use crate::api::WORKFLOW;
use crate::engines::dataverse::model::{
    self, COMPANIONS, DESKTOP_FLOW, IN_UNIT, INHERITED_SHARES, IS_STANDALONE, MACHINE, MACHINE_GROUP, OWNER,
    RECORD_KINDS, SHARES,
};
use crate::engines::{EngineError, Result};
use crate::grants::glob;
use crate::plan::{Change, Object, Observed, Query, Target};

const DESKTOP_CATEGORY: u8 = 6;
const DEFAULT_GROUP: u32 = 545_940_002;

pub async fn list_records(api: &Api, principals: &[PrincipalRow], observed: &mut Observed) -> Result<()> {
    let (mut labels, mut tables) = (Labels::of(principals), [Vec::new(), Vec::new(), Vec::new()]);
    let mut shares = Shares::new();
    for (table, records) in [&FLOWS, &MACHINES, &GROUPS].into_iter().zip(&mut tables) {
        *records = table.all_rows(api).await?;
        shares.extend(shares::list_shares(api, table, records.iter().map(|record| &record.id).collect()).await?);
    }
    record_rows(api, &tables, &shares, &mut labels, observed).await?;
    for kind in RECORD_KINDS {
        observed.mark_listed(kind);
    }
    Ok(())
}

pub async fn read_records(api: &Api, query: &Query, observed: &mut Observed) -> Result<()> {
    let (flows, mut machines) = (select(api, &FLOWS, query).await?, select(api, &MACHINES, query).await?);
    let groups = select(api, &GROUPS, query).await?;
    let of_groups = groups.iter().map(|group| group.id.as_str()).collect();
    let members: Vec<Record> = api.rows_among(&MACHINES.list(), GROUPS.key, of_groups).await?;
    machines.retain(|machine| members.iter().all(|member| member.id != machine.id));
    machines.extend(members);
    let (tables, mut shares) = ([flows, machines, groups], Shares::new());
    for (table, records) in [&FLOWS, &MACHINES, &GROUPS].into_iter().zip(&tables) {
        shares.extend(shares::read_shares(api, table, records.iter().map(|record| &record.id).collect()).await?);
    }
    record_rows(api, &tables, &shares, &mut Labels::of(&[]), observed).await
}

/// The rows of one table that a query names, by id, name or glob.
async fn select(api: &Api, table: &Table, query: &Query) -> Result<Vec<Record>> {
    let named = table.kinds.iter().flat_map(|kind| names(query, kind));
    let (globs, exact): (BTreeSet<&str>, BTreeSet<&str>) = named.partition(|name| name.contains('*'));
    let mut rows = Vec::new();
    for list in odata::narrowed(&table.list(), "name", exact) {
        rows.extend(table.rows_named(api, list, |_| true).await?);
    }
    for pattern in globs {
        let list = match glob::prefix(pattern) {
            "" => table.list(),
            prefix => table.list().filter(odata::starts_with("name", prefix)),
        };
        let matches = |row: &Record| row.name.as_ref().is_some_and(|name| glob::matches(pattern, name));
        rows.extend(table.rows_named(api, list, matches).await?);
    }
    let mut rows: BTreeMap<String, Record> = rows.into_iter().map(|row| (row.id.to_string(), row)).collect();
    let rest = table.kinds.iter().flat_map(|kind| ids(query, kind)).filter(|id| !rows.contains_key(*id)).collect();
    let by_id = table.rows_with_ids(api, rest).await?;
    rows.extend(by_id.into_iter().map(|row| (row.id.to_string(), row)));
    Ok(rows.into_values().collect())
}

/// `tables` are flows, machines and groups. Each group's machines must be among them.
async fn record_rows(
    api: &Api,
    tables: &[Vec<Record>; 3],
    shares: &Shares,
    labels: &mut Labels,
    observed: &mut Observed,
) -> Result<()> {
    let owners = tables.iter().flatten().map(|record| &record.owner);
    let grantees =
        shares.values().flat_map(|it| &it.shares).filter(|it| it.table != "organization").map(|share| &share.principal);
    labels::learn_labels(api, owners.chain(grantees).collect(), labels).await?;
    let mut members = BTreeMap::<&Id, Vec<&Id>>::new();
    for (group, machine) in tables[1].iter().filter_map(|machine| Some((machine.group.as_ref()?, &machine.id))) {
        members.entry(group).or_default().push(machine);
    }
    let kinds = [WORKFLOW, MACHINE, MACHINE_GROUP];
    for (kind, row) in kinds.into_iter().zip(tables).flat_map(|(kind, rows)| rows.iter().map(move |row| (kind, row))) {
        // It was deleted between the two reads.
        let Some(RowShares { shares, shows_inherited }) = shares.get(&row.id) else { continue };
        let labels = &*labels;
        let values = |inherited: bool| {
            shares.iter().filter(|share| share.principal != row.owner).flat_map(move |share| {
                let (label, rights) = (share.label(labels), if inherited { &share.inherited } else { &share.rights });
                rights.iter().map(move |right| model::share(&label, *right))
            })
        };
        let mut object = Object::named(row.name.as_deref().unwrap_or(row.id.as_str()))
            .with(OWNER, [labels.get(&row.owner)])
            .with(IN_UNIT, row.unit.as_ref().map(Id::as_str))
            .with(SHARES, values(false))
            .flag(IS_STANDALONE, row.flowgrouptype == Some(DEFAULT_GROUP));
        if *shows_inherited {
            object = object.with(INHERITED_SHARES, values(true));
        }
        if kind != WORKFLOW {
            let companions = members.remove(&row.id).into_iter().flatten().chain(&row.group);
            object = object.with(COMPANIONS, companions.map(Id::as_str));
        }
        let kind = match row.category {
            Some(DESKTOP_CATEGORY) => DESKTOP_FLOW,
            None if kind == WORKFLOW => {
                return Err(EngineError::unavailable("a list of flows came without their category"));
            }
            _ => kind,
        };
        observed.insert(Target::new(kind, row.id.as_str()), object);
    }
    Ok(())
}

/// It sends nothing but the owner, so a flow that is on stays on.
pub async fn set_owner(api: &Api, change: &Change) -> Result<()> {
    let found = labels::labelled(api, change.after.iter().map(String::as_str).collect()).await?;
    let (_, owner) =
        found.first_key_value().ok_or_else(|| EngineError::unavailable("the new owner is not there yet"))?;
    let link = format!("{}({})", Table::of(&change.target.kind).set, change.target.id);
    api.write(Request::update(link, json!({"ownerid@odata.bind": owner.link()}))).await.map(drop)
}
