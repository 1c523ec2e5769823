//! The account's lists, which turn the names that manifests use into the ids that calls take, and back.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use serde::Deserialize;

use super::super::model::{
    AMBIGUOUS, EMAIL, FEDERATED, GROUPS, KNOWN_AS, MANAGED_FOR, POLICIES, QUALIFIED, REACHES, UID,
};
use crate::engines::marker::NamedMarker;
use crate::plan::Object;

/// The key in the metadata of our bindings. Its value is the group's name, so that a rename does not hide the binding.
pub const BINDING_MARK: &str = "flowgrant";

/// A policy, group, person or service user, as a list gives it.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Item {
    #[serde(alias = "uid")]
    pub uuid: String,
    pub name: Option<String>,
    description: Option<String>,
    pub email: Option<String>,
    /// Where a group's members come from.
    pub owner: Option<String>,
    pub level_type: Option<String>,
    pub level_id: Option<String>,
    /// The id of its target: the name in our marker, else its own, else something unique if that is taken.
    #[serde(skip)]
    pub id: String,
    /// Set if we created it.
    #[serde(skip)]
    pub namespace: Option<String>,
    /// The others that have as good a right to `id`.
    #[serde(skip)]
    pub twins: Vec<String>,
}

impl Item {
    fn object(&self) -> Object {
        let is_ambiguous = self.namespace.is_none() && !self.twins.is_empty();
        Object::named(&self.id).with(MANAGED_FOR, &self.namespace).flag(AMBIGUOUS, is_ambiguous)
    }

    pub fn uuids(&self) -> impl Iterator<Item = &String> {
        [&self.uuid].into_iter().chain(&self.twins)
    }

    pub fn as_user(&self) -> Object {
        Object::named(&self.id).with(UID, [&self.uuid])
    }
}

#[derive(Clone, Debug, Default)]
pub struct Listing {
    by_id: BTreeMap<String, Item>,
    ids: HashMap<String, String>,
}

impl Listing {
    pub fn new(mut items: Vec<Item>, environment: &str) -> Self {
        let rank = |item: &Item| match NamedMarker::parse(item.description.as_deref().unwrap_or_default(), environment)
        {
            Some(marker) => u8::from(item.name.as_deref() != Some(marker.name)),
            None => 2,
        };
        items.sort_by_cached_key(|item| (rank(item), item.uuid.clone()));
        let mut listing = Self::default();
        for item in items {
            listing.add(item, environment);
        }
        listing
    }

    pub fn add(&mut self, mut item: Item, environment: &str) {
        let name = item.name.clone().unwrap_or_default();
        // A copy of one of our objects has its description, but is not ours.
        let marker = NamedMarker::parse(item.description.as_deref().unwrap_or_default(), environment);
        let marker = marker.filter(|marker| marker.name == name || !self.by_id.contains_key(marker.name));
        (item.id, item.namespace) =
            marker.map_or((name, None), |marker| (marker.name.to_owned(), Some(marker.namespace.to_owned())));
        if let Some(first) = self.by_id.get_mut(&item.id) {
            first.twins.extend((first.namespace == item.namespace).then(|| item.uuid.clone()));
            item.id = item.email.clone().unwrap_or_else(|| item.uuid.clone());
        }
        self.ids.insert(item.uuid.clone(), item.id.clone());
        self.by_id.insert(item.id.clone(), item);
    }

    pub fn get(&self, id: &str) -> Option<&Item> {
        self.by_id.get(id)
    }

    pub fn by_uuid(&self, uuid: &str) -> Option<&Item> {
        self.by_id.get(self.ids.get(uuid)?)
    }

    /// The id of what has this UUID, or the UUID itself.
    pub fn id_of<'a>(&'a self, uuid: &'a str) -> &'a str {
        self.ids.get(uuid).map_or(uuid, String::as_str)
    }

    pub fn items(&self) -> impl Iterator<Item = &Item> {
        self.by_id.values()
    }
}

/// One policy, bound to one group.
#[derive(Clone, Debug)]
pub struct Binding {
    pub policy: String,
    pub group: String,
    /// If it is ours, the name of the group that we bound.
    pub mark: Option<String>,
    pub has_metadata: bool,
    /// It has parameters or boundaries.
    pub is_qualified: bool,
}

#[derive(Debug, Default)]
pub struct Bindings {
    by_policy: HashMap<String, Vec<Binding>>,
    by_group: HashMap<String, Vec<String>>,
}

impl Bindings {
    pub fn add(&mut self, binding: Binding) {
        self.by_group.entry(binding.group.clone()).or_default().push(binding.policy.clone());
        self.by_policy.entry(binding.policy.clone()).or_default().push(binding);
    }

    pub fn of<'a>(&'a self, policy: &'a Item) -> impl Iterator<Item = &'a Binding> {
        policy.uuids().filter_map(|uuid| self.by_policy.get(uuid)).flatten()
    }
}

/// The latest of each list. A clone is cheap, and stays as it is.
#[derive(Clone, Debug, Default)]
pub struct Directory {
    pub users: Arc<Listing>,
    pub service_users: Arc<Listing>,
    pub groups: Arc<Listing>,
    pub policies: Arc<Listing>,
    pub bindings: Arc<Bindings>,
    /// Those for the whole account, which we never write.
    pub inherited: Arc<Bindings>,
}

impl Directory {
    /// By uid, email or name, in that order, so that no name can pose as another's email.
    pub fn service_user(&self, text: &str) -> Option<&Item> {
        let all = &self.service_users;
        let by_email = || all.items().find(|user| user.email.as_deref() == Some(text));
        all.by_uuid(text).or_else(|| text.contains('@').then(by_email)?).or_else(|| all.get(text))
    }

    /// Its name if that means it alone, and else its email.
    pub fn known_as<'a>(&self, user: &'a Item) -> &'a str {
        let is_clear = (user.namespace.is_some() || user.twins.is_empty())
            && self.service_user(&user.id).is_some_and(|found| found.uuid == user.uuid);
        if is_clear { &user.id } else { user.email.as_deref().unwrap_or(&user.uuid) }
    }

    /// `User alice@example.com` or `ServiceUser payments-bot`.
    pub fn identity(&self, uid: &str) -> Option<String> {
        let service_user = self.service_users.by_uuid(uid).map(|user| format!("ServiceUser {}", self.known_as(user)));
        service_user.or_else(|| Some(format!("User {}", self.users.by_uuid(uid)?.id)))
    }

    /// The reverse of [`Self::identity`], and `Group payments-sre` too.
    pub fn subject(&self, value: &str) -> Option<&Item> {
        match value.split_once(' ')? {
            ("User", email) => self.users.get(email),
            ("ServiceUser", name) => self.service_user(name),
            ("Group", name) => self.groups.get(name),
            _ => None,
        }
    }

    /// The group under which a binding counts in `GROUPS`. Others' bindings count only if they are just like ours.
    pub fn declared_as<'a>(&'a self, binding: &'a Binding) -> Option<&'a str> {
        match &binding.mark {
            Some(name) if self.groups.get(name).is_none() => Some(name),
            None if binding.is_qualified || binding.has_metadata => None,
            _ => Some(self.groups.id_of(&binding.group)),
        }
    }

    pub fn service_user_object(&self, text: &str) -> Option<Object> {
        let user = self.service_user(text)?;
        let known_as = self.known_as(user);
        if text == user.id && user.email.as_deref() != Some(text) && text != known_as {
            return Some(user.object());
        }
        Some(
            Object::named(text)
                .with(KNOWN_AS, [known_as])
                .with(UID, [&user.uuid])
                .with(EMAIL, &user.email)
                .with(MANAGED_FOR, &user.namespace),
        )
    }

    pub fn group_object(&self, group: &Item) -> Object {
        let bound =
            [&self.bindings, &self.inherited].into_iter().filter_map(|all| all.by_group.get(&group.uuid)).flatten();
        let object = group.object().flag(FEDERATED, group.owner.as_deref() != Some("LOCAL"));
        object.with(POLICIES, bound.map(|policy| self.policies.id_of(policy)))
    }

    pub fn policy_object(&self, policy: &Item) -> Object {
        let all = || self.bindings.of(policy).chain(self.inherited.of(policy));
        let group = |binding: &Binding| self.groups.id_of(&binding.group).to_owned();
        policy
            .object()
            .with(GROUPS, self.bindings.of(policy).filter_map(|binding| self.declared_as(binding)))
            .with(REACHES, all().map(group))
            .with(QUALIFIED, all().filter(|binding| binding.is_qualified).map(group))
    }
}
