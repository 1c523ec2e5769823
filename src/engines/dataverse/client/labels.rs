//! Converts between principals' ids and their labels, the readable form in which owners and shares are compared.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::odata::{Api, Id};
use super::principals;
use super::principals::{PrincipalRow, TEAM_ROWS, USERS};
use crate::engines::Result;
use crate::engines::dataverse::live;
use crate::engines::dataverse::model::{self, SERVICE_USER, TEAM, USER};

/// Principals' labels, by id.
pub struct Labels(HashMap<Id, String>);

impl Labels {
    pub fn of(principals: &[PrincipalRow]) -> Self {
        Self(principals.iter().map(|principal| (principal.id.clone(), principal.label())).collect())
    }

    pub fn get(&self, id: &Id) -> String {
        self.0.get(id).cloned().unwrap_or_else(|| format!("principal {id}"))
    }
}

pub async fn learn_labels(api: &Api, mut wanted: BTreeSet<&Id>, labels: &mut Labels) -> Result<()> {
    for (directory, key) in [(&USERS, "systemuserid"), (&TEAM_ROWS, "teamid")] {
        wanted.retain(|id| !labels.0.contains_key(id));
        let found =
            principals::principals_among(api, directory, key, wanted.iter().map(|id| id.as_str()).collect()).await?;
        labels.0.extend(Labels::of(&found).0);
    }
    Ok(())
}

/// The principal behind each label that has exactly one.
pub async fn labelled<'l>(api: &Api, labels: BTreeSet<&'l str>) -> Result<BTreeMap<&'l str, PrincipalRow>> {
    let mut found = BTreeMap::<String, Vec<PrincipalRow>>::new();
    let lookups = [(USER, &USERS, "domainname"), (SERVICE_USER, &USERS, "applicationid"), (TEAM, &TEAM_ROWS, "teamid")];
    for (kind, directory, column) in lookups {
        let keys = labels.iter().filter_map(|label| model::parse_label(label)).filter(|(of, _)| *of == kind);
        for principal in
            principals::principals_among(api, directory, column, keys.map(|(_, key)| key).collect()).await?
        {
            found.entry(principal.label()).or_default().extend(Some(principal).filter(|it| !it.is_deleted()));
        }
    }
    Ok(labels.into_iter().filter_map(|label| Some((label, live::only(found.remove(label)?)?))).collect())
}
