//! Writes to roles: making and deleting them, and their permissions, which include every right on a DAG.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, Ordering};

use reqwest::{Method, StatusCode};
use serde_json::json;

use super::api::{Api, is_not_found};
use super::compatibility::{Server, old_provider};
use super::halving::Halving;
use super::wire::{Listed, Permission, Role};
use crate::api::Reason;
use crate::engines::airflow::model::Right;
use crate::engines::airflow::{names, permissions};
use crate::engines::{EngineError, Result};
use crate::grants::listing;
use crate::plan::Change;

/// Airflow commits each permission by itself, ever more slowly as a role grows, and a call must end within a minute.
const MAX_PERMISSIONS_IN_WRITE: usize = 500;

#[derive(Clone, Copy, PartialEq)]
enum Edit {
    Remove,
    Add,
}

pub struct Roles<'a> {
    pub api: &'a Api,
    pub server: &'a Server,
    /// Set once a server of unknown version has been seen to keep what it was told to remove.
    pub only_adds: &'a AtomicBool,
}

impl Roles<'_> {
    pub async fn set_existence(&self, change: &Change) -> Result<()> {
        let name = &change.target.id;
        let reply = if !change.after.is_empty() {
            self.api.send(Method::POST, Role::PATH, &[], Some(&json!({"name": name, "actions": []}))).await?
        } else if names::is_derived(name) {
            self.api.send_to::<Role>(Method::DELETE, name, &[], None).await?
        } else {
            return Err(EngineError::rejected(Reason::Forbidden, "flowgrant deletes only the roles that it has named"));
        };
        let is_so_already =
            if change.after.is_empty() { is_not_found(&reply) } else { reply.status == StatusCode::CONFLICT };
        if is_so_already { Ok(()) } else { reply.success().map(drop) }
    }

    pub async fn set_global_permissions(&self, change: &Change) -> Result<()> {
        let each = |permission: &String| {
            let (resource, action) = permissions::split(permission).unwrap_or_default();
            vec![Permission::new(resource, action)]
        };
        let removed: Vec<_> = change.removed().map(each).collect();
        self.edit(&change.target.id, Edit::Remove, &removed).await.into_iter().collect::<Result<()>>()?;
        let added: Vec<_> = change.added().map(each).collect();
        self.edit(&change.target.id, Edit::Add, &added).await.into_iter().collect()
    }

    /// Changes the rights on many DAGs with a write or two for each role. Every role loses before any gains.
    pub async fn set_access(&self, changes: &[&Change]) -> Vec<Result<()>> {
        let mut results = vec![Ok(()); changes.len()];
        for edit in [Edit::Remove, Edit::Add] {
            let mut by_role = BTreeMap::<&str, BTreeMap<usize, Vec<Permission>>>::new();
            // A removal that may work next time goes first. One that Airflow has refused would hold up the rest for good.
            let waits = |result: &Result<()>| result.as_ref().is_err_and(|it| !matches!(it, EngineError::Rejected(..)));
            for (i, (change, _)) in changes.iter().zip(&results).enumerate().filter(|(_, (_, result))| !waits(result)) {
                let values: Vec<_> =
                    if edit == Edit::Add { change.added().collect() } else { change.removed().collect() };
                for (right, role) in values.into_iter().filter_map(|value| Right::parse(value)) {
                    let permission = Permission::new(right.scope.resource(&change.target.id), right.action);
                    by_role.entry(role).or_default().entry(i).or_default().push(permission);
                }
            }
            for (role, by_change) in by_role {
                let (positions, groups): (Vec<usize>, Vec<Vec<Permission>>) = by_change.into_iter().unzip();
                for (i, result) in positions.into_iter().zip(self.edit(role, edit, &groups).await) {
                    if let Some(known @ Ok(())) = results.get_mut(i) {
                        *known = result;
                    }
                }
            }
        }
        results
    }

    /// Removes or adds each group of permissions, and returns a result for each.
    async fn edit(&self, role: &str, edit: Edit, groups: &[Vec<Permission>]) -> Vec<Result<()>> {
        let largest = groups.iter().map(Vec::len).max().unwrap_or(1).max(1);
        let mut halving = Halving::new(groups.len(), MAX_PERMISSIONS_IN_WRITE / largest);
        while let Some(range) = halving.next_range() {
            let permissions = groups.get(range.clone()).unwrap_or_default().iter().flatten().collect();
            let result = match edit {
                Edit::Remove => self.remove(role, &permissions).await,
                Edit::Add => self.write(role, edit, &permissions).await.map(drop),
            };
            halving.record(range, &result);
        }
        halving.into_results()
    }

    /// Where the provider's version cannot be read, its behaviour must show that it removes.
    async fn remove(&self, role: &str, permissions: &BTreeSet<&Permission>) -> Result<()> {
        // A second try tells an old provider from someone who put a permission back at that moment.
        for _ in 0..3 {
            if !self.write(role, Edit::Remove, permissions).await? || self.server.provider.is_some() {
                return Ok(());
            }
        }
        self.only_adds.store(true, Ordering::Relaxed);
        Err(old_provider("this FAB provider"))
    }

    /// A write replaces the whole list and has no version check, so the list is read just before it. Airflow adds
    /// before it removes, so one write never does both. Returns whether there was anything to write.
    async fn write(&self, role: &str, edit: Edit, permissions: &BTreeSet<&Permission>) -> Result<bool> {
        let held = match edit {
            Edit::Add => self.api.one::<Role>(role).await?.actions,
            // An earlier step of the same plan may have deleted the role, and its permissions with it.
            Edit::Remove => self.api.find::<Role>(role).await?.map(|role| role.actions).unwrap_or_default(),
        };
        let held: BTreeSet<&Permission> = held.iter().collect();
        let next = if edit == Edit::Add { &held | permissions } else { &held - permissions };
        if next == held {
            return Ok(false);
        }
        let body = json!({"name": role, "actions": next});
        let reply = self.api.send_to::<Role>(Method::PATCH, role, &[("update_mask", "actions")], Some(&body)).await?;
        if reply.status == StatusCode::BAD_REQUEST && edit == Edit::Add {
            let resources: BTreeSet<&str> = permissions.iter().map(|it| it.resource.name.as_str()).collect();
            let message = format!("Airflow knows no resource {}", listing(resources, 2));
            return Err(EngineError::rejected(Reason::ReferenceNotFound, message));
        }
        reply.success().map(|_| true)
    }
}
