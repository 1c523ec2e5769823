//! Magpai (magpai.app), which can only be observed. `docs/engines/magpai.md` explains the choices.

mod access_reader;
mod claims;
mod client;
mod import;
mod model;
mod rules;
#[cfg(test)]
mod tests;

use super::Product;

pub static PRODUCT: Product = Product {
    rules: &rules::Magpai,
    access_reader: &rules::Magpai,
    given: |engine| engine.magpai.is_some(),
    connect: client::connect,
};
