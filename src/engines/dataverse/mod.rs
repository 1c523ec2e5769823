//! Power Automate, through the Dataverse Web API. `docs/engines/dataverse.md` explains the choices.
//!
//! All but `client` is pure. `model` is the vocabulary that the two halves share.

mod access_reader;
mod builtin;
mod claims;
mod client;
mod decide;
mod declared;
mod group_teams;
mod import;
mod limits;
mod live;
mod model;
mod names;
mod orphans;
mod rules;
mod stock;
#[cfg(test)]
mod tests;

use super::Product;

#[cfg(feature = "internals")]
pub use self::client::check_batch_reply;

pub static PRODUCT: Product = Product {
    rules: &rules::Dataverse,
    access_reader: &rules::Dataverse,
    given: |engine| engine.dataverse.is_some(),
    connect: client::connect,
};
