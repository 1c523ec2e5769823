//! Dynatrace's AutomationEngine and IAM. `docs/engines/dynatrace.md` explains the choices.

mod access_reader;
mod block;
mod checks;
mod claims;
mod client;
mod evaluation;
mod import;
pub mod language;
mod limits;
mod model;
mod permissions;
mod reference;
mod rules;
mod terms;
#[cfg(test)]
mod tests;

use super::Product;

pub static PRODUCT: Product = Product {
    rules: &rules::Dynatrace,
    access_reader: &rules::Dynatrace,
    given: |engine| engine.dynatrace.is_some(),
    connect: client::connect,
};
