//! The members of groups.
//!
//! Dynatrace does not say that a group's list shows service users. Until one has been seen in a list, each service
//! user's own record is read too.

use std::collections::{BTreeSet, HashMap};

use reqwest::Method;
use serde::Deserialize;

use super::account::{Account, Items};
use super::directory::{Directory, Item};
use crate::engines::Result;

/// What is known of service users' groups.
#[derive(Default)]
pub struct Memberships {
    /// Whether a group's list shows its service users, once that has been seen either way.
    lists_show_them: Option<bool>,
    /// The UUIDs of each one's groups, by uid.
    groups: HashMap<String, BTreeSet<String>>,
    /// Those whose groups we have changed since the last scan. A record may lag, so theirs is not kept.
    written: BTreeSet<String>,
}

impl Memberships {
    pub fn forget(&mut self) {
        self.groups.clear();
        self.written.clear();
    }

    pub fn note_write(&mut self, uid: &str) {
        self.written.insert(uid.to_owned());
    }
}

/// `None` if Dynatrace does not show the group.
async fn listed(account: &Account, group: &str) -> Result<Option<Vec<Item>>> {
    let request = account.identities(Method::GET, &["groups", group, "users"]);
    account.fetch_if_present::<Items>(request).await?.map(|members| members.whole("members of a group")).transpose()
}

/// Reads the service users' records, unless lists are known to show them. Call it before [`of_group`].
pub async fn read_service_users(account: &Account, directory: &Directory) -> Result<()> {
    #[derive(Deserialize)]
    struct Record {
        groups: Vec<Item>,
    }
    for user in directory.service_users.items() {
        let (lists_show_them, is_known) = {
            let known = &account.state().memberships;
            (known.lists_show_them, known.groups.contains_key(&user.uuid) && !known.written.contains(&user.uuid))
        };
        if lists_show_them == Some(true) {
            break;
        }
        let Some(email) = user.email.as_deref().filter(|_| !is_known) else { continue };
        let record = account.fetch_if_present::<Record>(account.identities(Method::GET, &["users", email])).await?;
        let groups: BTreeSet<String> = record.into_iter().flat_map(|it| it.groups).map(|group| group.uuid).collect();
        let sample = groups.iter().find(|group| lists_show_them.is_none() && directory.groups.by_uuid(group).is_some());
        if let Some(group) = sample
            && let Some(members) = listed(account, group).await?
        {
            account.state().memberships.lists_show_them = Some(members.iter().any(|member| member.uuid == user.uuid));
        }
        account.state().memberships.groups.insert(user.uuid.clone(), groups);
    }
    Ok(())
}

/// Each member as a subject. `None` if Dynatrace does not show them.
pub async fn of_group(account: &Account, group: &str) -> Result<Option<Vec<String>>> {
    let Some(members) = listed(account, group).await? else { return Ok(None) };
    let directory = account.explaining(members.iter().map(|member| member.uuid.as_str()).collect()).await?;
    let known = &mut account.state().memberships;
    if members.iter().any(|member| directory.service_users.by_uuid(&member.uuid).is_some()) {
        known.lists_show_them = Some(true);
    }
    let hidden =
        known.groups.iter().filter(|(_, groups)| known.lists_show_them != Some(true) && groups.contains(group));
    let shown = members.iter().map(|member| {
        let by_email = || format!("User {}", member.email.as_deref().unwrap_or(&member.uuid).to_lowercase());
        directory.identity(&member.uuid).unwrap_or_else(by_email)
    });
    Ok(Some(shown.chain(hidden.filter_map(|(uid, _)| directory.identity(uid))).collect()))
}
