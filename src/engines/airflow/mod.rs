//! Apache Airflow 3 with the FAB auth manager. `docs/engines/airflow.md` explains the choices.

mod access_reader;
mod checks;
mod claims;
mod client;
mod import;
mod limits;
mod model;
mod names;
mod permissions;
mod rules;
#[cfg(test)]
mod tests;

use super::Product;

pub static PRODUCT: Product = Product {
    rules: &rules::Airflow,
    access_reader: &rules::Airflow,
    given: |engine| engine.airflow.is_some(),
    connect: client::connect,
};
