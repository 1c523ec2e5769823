//! The account's lists, which turn the names that manifests use into the ids that calls take, and back.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use serde::Deserialize;

use super::super::model::{
    ACTUAL_BINDINGS, AMBIGUOUS, BINDING_FIELDS, BOUNDED_BINDINGS, EMAIL, ENVIRONMENT_ONLY, EVERYONE, FEDERATED,
    KNOWN_AS, MANAGED_FOR, POLICIES, REACHES, UID,
};
use super::bindings::{Binding, Bindings};
use super::boundaries::Boundaries;
use crate::engines::marker::NamedMarker;
use crate::plan::Object;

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

/// The latest of each list. A clone is cheap, and stays as it is.
#[derive(Clone, Debug, Default)]
pub struct Directory {
    pub users: Arc<Listing>,
    pub service_users: Arc<Listing>,
    pub groups: Arc<Listing>,
    pub policies: Arc<Listing>,
    /// The environment's, and those for the whole account.
    pub bindings: Arc<Bindings>,
    pub boundaries: Arc<Boundaries>,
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
        let owner = group.owner.as_deref();
        let object = group.object().flag(FEDERATED, owner != Some("LOCAL")).flag(EVERYONE, owner == Some("ALL_USERS"));
        let policies = self.bindings.policies_of(&group.uuid).map(|policy| self.policies.id_of(policy));
        object.with(UID, [&group.uuid]).with(POLICIES, policies)
    }

    pub fn policy_object(&self, policy: &Item) -> Object {
        let group = |binding: &Binding| self.groups.id_of(&binding.group).to_owned();
        let own = self.bindings.of(policy).filter(|binding| binding.policy == policy.uuid);
        let mut object = policy
            .object()
            .flag(ENVIRONMENT_ONLY, policy.level_type.as_deref() == Some("environment"))
            .with(REACHES, self.bindings.of(policy).map(group))
            .with(ACTUAL_BINDINGS, own.map(|binding| binding.actual_terms(self).encode(&group(binding))));
        let declared: Vec<_> = self.bindings.of(policy).map(|binding| binding.declared_as(self)).collect();
        for field in BINDING_FIELDS {
            if field != BOUNDED_BINDINGS || declared.iter().all(Option::is_some) {
                let of_field = declared.iter().flatten().filter(|(_, terms)| terms.field() == field);
                object = object.with(field, of_field.map(|(group, terms)| terms.value(group)));
            }
        }
        object
    }
}
