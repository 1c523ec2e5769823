//! Reads the account into an [`Observed`]: first its lists, then one call for each policy's text or group's members.

use std::collections::BTreeSet;

use futures::{StreamExt, TryStreamExt, stream};
use serde::Deserialize;

use super::super::language::meaning;
use super::super::model::{
    BINDING, BOUNDARY, GROUP, MEMBERS, OPERATOR, POLICY, REACHES, RIGHTS, SERVICE_USER, STATEMENTS, UNREAD_GROUP, USER,
};
use super::account::Account;
use super::directory::{Directory, Item};
use super::{bindings, boundaries, members, rights};
use crate::engines::Result;
use crate::plan::{Object, Observed, Query, Target};

const READS_AT_ONCE: usize = 4;

pub async fn scan(account: &Account, managed: &BTreeSet<Target>, observed: &mut Observed) -> Result<()> {
    tokio::try_join!(
        account.list_users(),
        account.list_groups(),
        account.list_service_users(),
        account.list_policies(observed)
    )?;
    account.state().memberships.forget();
    let of_bindings = managed.iter().filter(|target| [BINDING, BOUNDARY].contains(&&*target.kind));
    read_terms(account, &Query { targets: of_bindings.cloned().collect(), ..Query::default() }, observed).await?;
    let directory = account.directory();

    directory.users.items().for_each(|user| observed.insert(Target::new(USER, &user.id), user.as_user()));
    for name in directory.service_users.items().flat_map(|user| [&user.id, &user.uuid].into_iter().chain(&user.email)) {
        note(observed, Target::new(SERVICE_USER, name), directory.service_user_object(name));
    }
    let groups = directory.groups.items().map(|group| (Target::new(GROUP, &group.id), directory.group_object(group)));
    let policies = directory.policies.items().map(|it| (Target::new(POLICY, &it.id), directory.policy_object(it)));
    let mut detailed = Vec::new();
    for (target, object) in groups.chain(policies) {
        // Any policy that is bound may let people use a service user.
        if managed.contains(&target) || object.scalar(REACHES).is_some() {
            detailed.push(target.clone());
        }
        observed.insert(target, object);
    }
    read_details(account, &directory, detailed, observed).await?;
    for kind in [USER, SERVICE_USER, GROUP, POLICY] {
        observed.mark_listed(kind);
    }
    Ok(())
}

pub async fn read(account: &Account, query: &Query, observed: &mut Observed) -> Result<()> {
    let wants_policies = [POLICY, BINDING, BOUNDARY].into_iter().any(|kind| query.wants(kind));
    tokio::try_join!(
        when(query.wants(USER), account.list_users()),
        when(query.wants(SERVICE_USER), account.list_service_users()),
        when(query.wants(GROUP) || query.wants(OPERATOR) || wants_policies, account.list_groups()),
        when(wants_policies, account.list_policies(observed)),
    )?;
    when(wants_policies, read_terms(account, query, observed)).await?;
    let directory = account.directory();
    for email in query.ids(USER) {
        note(observed, Target::new(USER, email), directory.users.get(email).map(Item::as_user));
    }
    for name in query.ids(SERVICE_USER) {
        note(observed, Target::new(SERVICE_USER, name), directory.service_user_object(name));
    }
    for (_, name) in query.names.iter().filter(|(kind, _)| *kind == GROUP) {
        note(observed, Target::new(GROUP, name), directory.groups.get(name).map(|it| directory.group_object(it)));
        observed.mark_searched(GROUP, name);
    }
    let outdated = account.state().rights_outdated.clone();
    for uid in &outdated {
        observed.mark_unreadable(Target::new(RIGHTS, uid), "they may have changed");
    }
    let detailed = query.targets.iter().filter(|target| [GROUP, POLICY, RIGHTS].contains(&&*target.kind));
    read_details(account, &directory, detailed.cloned().collect(), observed).await?;
    account.state().rights_outdated.retain(|uid| !outdated.contains(uid));
    Ok(())
}

/// Notes the boundaries, if anything has or wants one, and our bindings whose terms matter. Call it after the lists.
async fn read_terms(account: &Account, query: &Query, observed: &mut Observed) -> Result<()> {
    let bindings = account.directory().bindings;
    if query.wants(BOUNDARY) || bindings.boundaries().next().is_some() {
        boundaries::list(account).await?;
        account.directory().boundaries.note(query, bindings.boundaries(), observed);
    }
    bindings::note(&account.directory(), query, observed);
    Ok(())
}

/// Reads the objects that take a call of their own.
async fn read_details(
    account: &Account,
    directory: &Directory,
    targets: Vec<Target>,
    observed: &mut Observed,
) -> Result<()> {
    let reads_members = targets.iter().any(|it| it.kind == GROUP && directory.groups.get(&it.id).is_some());
    when(reads_members, members::read_service_users(account, directory)).await?;
    let reads = targets.into_iter().map(|target| async move {
        let object = match &*target.kind {
            GROUP => read_group(account, directory, &target.id).await?,
            POLICY => read_policy(account, directory, &target.id).await?,
            _ => rights::read(account, &target.id).await?,
        };
        Result::Ok((target, object))
    });
    let found: Vec<_> = stream::iter(reads.collect::<Vec<_>>()).buffer_unordered(READS_AT_ONCE).try_collect().await?;
    for (target, object) in found {
        if target.kind == GROUP && object.as_ref().is_some_and(|group| group.field(MEMBERS).is_none()) {
            observed.insert(Target::new(UNREAD_GROUP, &target.id), Object::named(&target.id));
        }
        note(observed, target, object);
    }
    Ok(())
}

/// A listed group that cannot be read has unknown members, not none.
async fn read_group(account: &Account, directory: &Directory, id: &str) -> Result<Option<Object>> {
    let Some(group) = directory.groups.get(id) else { return Ok(None) };
    let object = directory.group_object(group);
    Ok(Some(match members::of_group(account, &group.uuid).await? {
        Some(members) => object.with(MEMBERS, members),
        None => object,
    }))
}

async fn read_policy(account: &Account, directory: &Directory, id: &str) -> Result<Option<Object>> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Text {
        statement_query: String,
        #[serde(default)]
        statements: serde_json::Value,
    }
    let Some(policy) = directory.policies.get(id) else { return Ok(None) };
    let [level_type, level_id] = [&policy.level_type, &policy.level_id].map(|part| part.as_deref().unwrap_or_default());
    let request = account.http.get(&["iam", "v1", "repo", level_type, level_id, "policies", &policy.uuid]);
    let object = directory.policy_object(policy);
    Ok(Some(match account.fetch_if_present::<Text>(request).await? {
        Some(text) => {
            let parsed = meaning::of_text(&text.statement_query);
            let by_dynatrace = parsed.contains(meaning::UNPARSED).then(|| rights::of_statements(text.statements));
            object.with(STATEMENTS, by_dynatrace.flatten().unwrap_or(parsed))
        }
        None => object,
    }))
}

async fn when(wanted: bool, call: impl Future<Output = Result<()>>) -> Result<()> {
    if wanted { call.await } else { Ok(()) }
}

fn note(observed: &mut Observed, target: Target, object: Option<Object>) {
    match object {
        Some(object) => observed.insert(target, object),
        None => observed.mark_absent(target),
    }
}
