//! Keep (keephq.dev). `docs/engines/keep.md` explains the choices.

mod access_reader;
mod claims;
mod client;
mod document;
#[cfg(feature = "internals")]
pub mod fuzzing;
mod import;
mod limits;
mod model;
mod render;
mod rules;
#[cfg(test)]
mod tests;

use super::Product;

pub static PRODUCT: Product = Product {
    rules: &rules::Keep,
    access_reader: &rules::Keep,
    given: |engine| engine.keep.is_some(),
    connect: client::connect,
};
