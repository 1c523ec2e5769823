//! Who a row is shared with.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use serde::Deserialize;
use serde_json::{Value, json};

use super::labels::Labels;
use super::odata::{self, Api, Id, List, NAMESPACE, Request, escape};
use super::tables::{MACHINES, Table};
use super::{batch, errors, labels, tables};
use crate::engines::dataverse::model::{self, ORGANIZATION, Right};
use crate::engines::{EngineError, Result};
use crate::plan::Change;

/// Up to this many rows are asked for their shares, in one batch. Past it the table of all shares is read.
const ROWS_IN_A_BATCH: usize = 100;
/// In the order of [`Right::ALL`].
const BITS: [u32; 7] = [1, 2, 4, 16, 65_536, 262_144, 524_288];

type Rights = BTreeSet<Right>;

pub struct Share {
    pub principal: Id,
    /// The principal's table.
    pub table: String,
    pub rights: Rights,
    pub inherited: Rights,
}

impl Share {
    /// The label of the principal that has this share.
    pub fn label(&self, labels: &Labels) -> String {
        if self.table == "organization" { ORGANIZATION.to_owned() } else { labels.get(&self.principal) }
    }
}

pub struct RowShares {
    pub shares: Vec<Share>,
    /// False if the row itself was asked, and not the table of all shares.
    pub shows_inherited: bool,
}

/// By the row's id. A row that is gone has no entry.
pub type Shares = HashMap<Id, RowShares>;

#[derive(Deserialize)]
struct ShareRow {
    objectid: Id,
    principalid: Id,
    principaltypecode: String,
    /// It may be null, but a row without it says nothing.
    #[serde(deserialize_with = "Option::deserialize")]
    accessrightsmask: Option<u32>,
    #[serde(deserialize_with = "Option::deserialize")]
    inheritedaccessrightsmask: Option<u32>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct SharedWith {
    principal_accesses: Vec<PrincipalAccess>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct PrincipalAccess {
    access_mask: String,
    principal: Reference,
}

#[derive(Deserialize)]
struct Reference {
    #[serde(rename = "@odata.type")]
    table: String,
    ownerid: Option<Id>,
    #[serde(rename = "systemuserid", alias = "teamid", alias = "organizationid")]
    own_id: Option<Id>,
}

impl PrincipalAccess {
    fn share(self) -> Result<Share> {
        let Reference { table, ownerid, own_id } = self.principal;
        Ok(Share {
            principal: ownerid.or(own_id).ok_or_else(|| EngineError::unavailable("a share names no principal"))?,
            table: table.rsplit('.').next().unwrap_or_default().to_owned(),
            rights: self
                .access_mask
                .split(',')
                .filter_map(|it| Right::named(it.trim().strip_suffix("Access")?))
                .collect(),
            inherited: Rights::new(),
        })
    }
}

fn rights_in(mask: Option<u32>) -> Rights {
    Right::ALL.into_iter().zip(BITS).filter(|(_, bit)| mask.unwrap_or(0) & bit != 0).map(|(right, _)| right).collect()
}

/// All seven rights go with Create, since that is the mask which Power Automate shows as co-owner.
fn access_mask(rights: &Rights) -> String {
    let create = (rights.len() == Right::ALL.len()).then(|| "CreateAccess".to_owned());
    rights.iter().map(|right| format!("{right:?}Access")).chain(create).collect::<Vec<_>>().join(",")
}

fn reference(table: &str, id: &Id) -> Value {
    json!({"@odata.type": format!("{NAMESPACE}.{table}"), format!("{table}id"): id.as_str()})
}

fn all_shares(table: &Table) -> List {
    let columns = "objectid,principalid,principaltypecode,accessrightsmask,inheritedaccessrightsmask";
    List::of("principalobjectaccessset", columns).filter(format!("objecttypecode eq '{}'", table.name))
}

pub async fn list_shares(api: &Api, table: &Table, rows: Vec<&Id>) -> Result<Shares> {
    shares_in_bulk(api, table, rows, vec![all_shares(table)]).await
}

pub async fn read_shares(api: &Api, table: &Table, rows: Vec<&Id>) -> Result<Shares> {
    // What a machine inherits from its group decides what it needs.
    if rows.len() <= ROWS_IN_A_BATCH && table.name != MACHINES.name {
        return shares_by_row(api, table, rows).await;
    }
    let lists = odata::narrowed(&all_shares(table), "objectid", rows.iter().map(|id| id.as_str()).collect());
    shares_in_bulk(api, table, rows, lists).await
}

async fn shares_in_bulk(api: &Api, table: &Table, rows: Vec<&Id>, lists: Vec<List>) -> Result<Shares> {
    let none = || RowShares { shares: Vec::new(), shows_inherited: true };
    let mut shares: Shares = rows.iter().map(|id| ((*id).clone(), none())).collect();
    for list in lists.iter().filter(|_| !rows.is_empty()) {
        // Which privilege opens this table is not documented, and each row can also be asked.
        let Some(found) = api.rows_unless::<ShareRow>(list, &[errors::LACKS_PRIVILEGE]).await? else {
            return shares_by_row(api, table, rows.clone()).await;
        };
        for row in found {
            let (rights, inherited) = (rights_in(row.accessrightsmask), rights_in(row.inheritedaccessrightsmask));
            let share = Share { principal: row.principalid, table: row.principaltypecode, rights, inherited };
            let Some(RowShares { shares, .. }) = shares.get_mut(&row.objectid) else { continue };
            // A list would otherwise make room for four shares, in each of thousands of rows.
            shares.reserve_exact(1);
            shares.push(share);
        }
    }
    Ok(shares)
}

async fn shares_by_row(api: &Api, table: &Table, rows: Vec<&Id>) -> Result<Shares> {
    let target = |id| escape(&format!("{{'@odata.id':'{}({id})'}}", table.set));
    let links =
        rows.iter().map(|id| format!("RetrieveSharedPrincipalsAndAccess(Target=@t)?@t={}", target(id))).collect();
    let answers = batch::get_all::<SharedWith>(api, links, ROWS_IN_A_BATCH).await?;
    let present = rows.iter().zip(answers).filter_map(|(id, answer)| Some((*id, answer?.principal_accesses)));
    let read = present.map(|(id, list)| {
        let shares = list.into_iter().map(PrincipalAccess::share).collect::<Result<_>>()?;
        Ok((id.clone(), RowShares { shares, shows_inherited: false }))
    });
    read.collect()
}

/// It reads the row again, since a change of owner just before this one alters who can have a share.
pub async fn set_shares(api: &Api, change: &Change) -> Result<()> {
    let (table, record) = (Table::of(&change.target.kind), tables::find_record(api, &change.target).await?);
    let mut present =
        shares_by_row(api, table, vec![&record.id]).await?.remove(&record.id).ok_or(EngineError::Stale)?.shares;
    present.retain(|share| share.principal != record.owner && !share.rights.is_empty());
    let mut labels = Labels::of(&[]);
    labels::learn_labels(api, present.iter().map(|share| &share.principal).collect(), &mut labels).await?;

    let target = reference(table.name, &record.id);
    let set = |action: &str, principal: Value, rights: &Rights| {
        let access = json!({"Principal": principal, "AccessMask": access_mask(rights)});
        Request::post(action, json!({"Target": target, "PrincipalAccess": access}))
    };
    let (mut added, removed) = (by_label(change.added()), by_label(change.removed()));
    let (mut taking, mut giving) = (Vec::new(), Vec::new());
    for share in &present {
        let (label, principal) = (share.label(&labels), reference(&share.table, &share.principal));
        let kept = removed.get(label.as_str()).map_or_else(|| share.rights.clone(), |gone| &share.rights - gone);
        let wanted = &kept | &added.remove(label.as_str()).unwrap_or_default();
        if wanted.is_empty() {
            taking.push(Request::post("RevokeAccess", json!({"Target": target, "Revokee": principal})).unless_gone());
        } else if wanted != share.rights {
            if kept == share.rights { &mut giving } else { &mut taking }.push(set("ModifyAccess", principal, &wanted));
        }
    }
    batch::write_all(api, taking).await?;

    // One who is not there yet, or is still the owner, is left for the plan that follows the read-back.
    for (label, principal) in labels::labelled(api, added.keys().copied().collect()).await? {
        let rights = added.get(label).filter(|_| principal.id != record.owner);
        giving.extend(rights.map(|it| set("GrantAccess", reference(principal.directory().table, &principal.id), it)));
    }
    batch::write_all(api, giving).await
}

fn by_label<'a>(values: impl Iterator<Item = &'a String>) -> BTreeMap<&'a str, Rights> {
    let mut rights = BTreeMap::<_, Rights>::new();
    for (label, right) in values.filter_map(|value| model::parse_share(value)) {
        rights.entry(label).or_default().insert(right);
    }
    rights
}
