//! The parts of Airflow's replies that flowgrant reads.

use std::collections::BTreeSet;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// An item of one of Airflow's paged lists.
pub trait Listed: DeserializeOwned {
    const PATH: &'static [&'static str];
    /// The key under which a page has its items.
    const KEY: &'static str;
    /// Includes an order in which no two items tie.
    const QUERY: &'static [(&'static str, &'static str)];

    fn id(&self) -> &str;
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Named {
    pub name: String,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Permission {
    pub resource: Named,
    pub action: Named,
}

impl Permission {
    pub fn new(resource: impl Into<String>, action: &str) -> Self {
        Self { resource: Named { name: resource.into() }, action: Named { name: action.to_owned() } }
    }

    pub fn text(&self) -> String {
        format!("{}.{}", self.resource.name, self.action.name)
    }
}

#[derive(Deserialize)]
pub struct Role {
    pub name: String,
    pub actions: BTreeSet<Permission>,
}

impl Listed for Role {
    const PATH: &'static [&'static str] = &["auth", "fab", "v1", "roles"];
    const KEY: &'static str = "roles";
    const QUERY: &'static [(&'static str, &'static str)] = &[("order_by", "role_id")];

    fn id(&self) -> &str {
        &self.name
    }
}

#[derive(Deserialize)]
pub struct User {
    pub username: String,
    pub email: String,
    pub roles: BTreeSet<Named>,
    pub active: Option<bool>,
    pub created_on: Option<String>,
}

impl Listed for User {
    const PATH: &'static [&'static str] = &["auth", "fab", "v1", "users"];
    const KEY: &'static str = "users";
    const QUERY: &'static [(&'static str, &'static str)] = &[("order_by", "id")];

    fn id(&self) -> &str {
        &self.username
    }
}

#[derive(Deserialize)]
pub struct Dag {
    #[serde(rename = "dag_id")]
    pub id: String,
    pub tags: Vec<Named>,
    pub is_stale: bool,
    pub last_parsed_time: Option<String>,
}

impl Listed for Dag {
    const PATH: &'static [&'static str] = &["api", "v2", "dags"];
    const KEY: &'static str = "dags";
    const QUERY: &'static [(&'static str, &'static str)] = &[("order_by", "dag_id"), ("exclude_stale", "false")];

    fn id(&self) -> &str {
        &self.id
    }
}

#[derive(Deserialize)]
pub struct Provider {
    pub package_name: String,
    pub version: String,
}

impl Listed for Provider {
    const PATH: &'static [&'static str] = &["api", "v2", "providers"];
    const KEY: &'static str = "providers";
    const QUERY: &'static [(&'static str, &'static str)] = &[];

    fn id(&self) -> &str {
        &self.package_name
    }
}
