//! ServiceNow Workflow Studio, through the Table API. `docs/engines/servicenow.md` explains the choices.

mod access_reader;
mod checks;
mod claims;
mod client;
mod containment;
mod decision;
mod declared;
mod delegation;
#[cfg(feature = "internals")]
pub mod fuzzing;
mod import;
mod limits;
mod model;
mod permission;
mod person;
mod query;
mod rules;
#[cfg(test)]
mod tests;

use super::Product;

pub static PRODUCT: Product = Product {
    rules: &rules::ServiceNow,
    access_reader: &rules::ServiceNow,
    given: |engine| engine.service_now.is_some(),
    connect: client::connect,
};
