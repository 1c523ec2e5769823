//! Keep (keephq.dev). `docs/keep.md` explains the choices.

mod claims;
mod client;
mod document;
mod foresight;
mod identities;
mod limits;
mod model;
mod render;
mod rules;
mod survey;
#[cfg(test)]
mod tests;
mod workflows;

use super::Product;

pub static PRODUCT: Product = Product {
    rules: &rules::Keep,
    survey: &rules::Keep,
    given: |engine| engine.keep.is_some(),
    connect: client::connect,
};
