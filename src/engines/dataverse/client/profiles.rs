//! Column security profiles.

use std::collections::{BTreeMap, BTreeSet};

use serde::Deserialize;
use serde_json::json;

use super::odata::{Api, Id, List, Request};
use super::own_names::OwnNames;
use super::{Client, batch};
use crate::engines::dataverse::model::{self, COLUMN_ACTIONS, COLUMNS, EXISTS, PROFILE};
use crate::engines::{Result, marker};
use crate::plan::{Change, Object, Observed, Query, Target, Values};

const ALLOWED: u8 = 4;

#[derive(Deserialize)]
pub struct ProfileRow {
    #[serde(rename = "fieldsecurityprofileid")]
    pub id: Id,
    name: String,
}

#[derive(Deserialize)]
struct PermissionRow {
    fieldpermissionid: Id,
    #[serde(rename = "_fieldsecurityprofileid_value")]
    profile: Id,
    entityname: String,
    attributelogicalname: String,
    canread: u8,
    cancreate: u8,
    canupdate: u8,
}

impl PermissionRow {
    fn list() -> List {
        let columns = "fieldpermissionid,_fieldsecurityprofileid_value,entityname,attributelogicalname,canread,cancreate,canupdate";
        List::of("fieldpermissions", columns)
    }

    /// In the order of [`COLUMN_ACTIONS`].
    fn allowed(&self) -> [bool; 3] {
        [self.canread, self.cancreate, self.canupdate].map(|level| level == ALLOWED)
    }

    fn values(&self) -> impl Iterator<Item = String> {
        let actions = COLUMN_ACTIONS.into_iter().zip(self.allowed()).filter(|(_, allowed)| *allowed);
        actions.map(|(action, _)| model::column_value(&self.entityname, &self.attributelogicalname, action))
    }
}

fn profiles() -> List {
    List::of("fieldsecurityprofiles", "fieldsecurityprofileid,name")
}

pub fn profile_key(own_names: &OwnNames, profile: &ProfileRow) -> String {
    own_names.get(PROFILE, profile.id.as_str(), &profile.name).unwrap_or_else(|| profile.id.to_string())
}

pub async fn list_profiles(client: &Client, observed: &mut Observed) -> Result<()> {
    let profiles = client.api.rows(&profiles()).await?;
    record_profiles(&client.own_names, &profiles, &client.api.rows(&PermissionRow::list()).await?, observed);
    observed.mark_listed(PROFILE);
    Ok(())
}

pub async fn read_profiles(client: &Client, query: &Query, observed: &mut Observed) -> Result<()> {
    let ids: Vec<String> = query.ids(PROFILE).map(|name| model::own_id(PROFILE, name)).collect();
    let ids: BTreeSet<&str> = ids.iter().map(String::as_str).collect();
    let profiles = client.api.rows_among(&profiles(), "fieldsecurityprofileid", ids.clone()).await?;
    let permissions = client.api.rows_among(&PermissionRow::list(), "fieldsecurityprofileid", ids).await?;
    record_profiles(&client.own_names, &profiles, &permissions, observed);
    Ok(())
}

fn record_profiles(
    own_names: &OwnNames,
    profiles: &[ProfileRow],
    permissions: &[PermissionRow],
    observed: &mut Observed,
) {
    let mut columns = BTreeMap::<&Id, Values>::new();
    for permission in permissions {
        columns.entry(&permission.profile).or_default().extend(permission.values());
    }
    for profile in profiles {
        let columns = columns.remove(&profile.id).unwrap_or_default();
        let object = Object::named(&profile.name).flag(EXISTS, true).with(COLUMNS, columns);
        observed.insert(Target::new(PROFILE, profile_key(own_names, profile)), object);
    }
}

pub async fn set_profile_exists(api: &Api, change: &Change) -> Result<()> {
    let (name, id) = (&change.target.id, model::own_id(PROFILE, &change.target.id));
    let request = if change.after.is_empty() {
        Request::delete(format!("fieldsecurityprofiles({id})"))
    } else {
        let profile = json!({"fieldsecurityprofileid": id, "name": name, "description": marker::PLAIN});
        Request::create("fieldsecurityprofiles", profile)
    };
    api.write(request).await.map(drop)
}

pub async fn set_columns(api: &Api, change: &Change) -> Result<()> {
    let profile = model::own_id(PROFILE, &change.target.id);
    let list = PermissionRow::list().filter(format!("_fieldsecurityprofileid_value eq {profile}"));
    let rows: Vec<PermissionRow> = api.rows(&list).await?;
    let changed: BTreeSet<_> =
        change.added().chain(change.removed()).filter_map(|it| model::parse_column(it)).collect();
    let (mut taking, mut giving) = (Vec::new(), Vec::new());
    for (table, column) in changed {
        let wanted = COLUMN_ACTIONS.map(|action| change.after.contains(&model::column_value(table, column, action)));
        let [read, create, update] = wanted.map(|allowed| if allowed { ALLOWED } else { 0 });
        let mut body = json!({"canread": read, "cancreate": create, "canupdate": update});
        let Some(row) = rows.iter().find(|row| row.entityname == table && row.attributelogicalname == column) else {
            body["fieldsecurityprofileid@odata.bind"] = format!("fieldsecurityprofiles({profile})").into();
            (body["entityname"], body["attributelogicalname"]) = (table.into(), column.into());
            giving.extend(wanted.contains(&true).then(|| Request::create("fieldpermissions", body)));
            continue;
        };
        let link = format!("fieldpermissions({})", row.fieldpermissionid);
        let takes = row.allowed().into_iter().zip(wanted).any(|(had, has)| had && !has);
        let request = if wanted.contains(&true) { Request::update(link, body) } else { Request::delete(link) };
        if takes { &mut taking } else { &mut giving }.push(request);
    }
    batch::take_then_give(api, taking, giving).await
}
