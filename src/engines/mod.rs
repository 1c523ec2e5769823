//! The engines. Each is one folder: its pure rules (`Rules` and `Translate`) beside its client (`Adapter`).

mod adapter;
mod airflow;
mod connection;
mod dataverse;
mod dynatrace;
mod error;
pub mod http;
mod keep;
mod magpai;
mod marker;
mod servicenow;
mod version;

pub use adapter::{Adapter, Preflight, SECRET, secret_fields};
pub use connection::{CallOutcome, Connection, Credentials, Supervisor};
pub use error::{EngineError, Result};

use crate::api::EngineSpec;
use crate::grants::{Findings, Rules, check_engine};
use crate::plan::Translate;
use crate::review::AccessReader;

/// One of the products that an Engine can be.
pub struct Product {
    pub rules: &'static dyn Translate,
    pub access_reader: &'static dyn AccessReader,
    /// Whether a spec has this product's connection block.
    given: fn(&EngineSpec) -> bool,
    /// Builds a client. It makes no call.
    pub connect: fn(&Connection) -> Result<Box<dyn Adapter>>,
}

pub static PRODUCTS: &[&Product] = &[
    &keep::PRODUCT,
    &dynatrace::PRODUCT,
    &dataverse::PRODUCT,
    &servicenow::PRODUCT,
    &magpai::PRODUCT,
    &airflow::PRODUCT,
];

/// The engines' functions that the fuzz targets call. The library exports each under the name that it has here.
#[cfg(feature = "internals")]
pub mod internals {
    pub use super::dataverse::check_batch_reply as check_dataverse_batch_reply;
    pub use super::dynatrace::language::{
        check_conditions as check_dynatrace_conditions, check_round_trip as check_dynatrace_statements,
    };
    pub use super::keep::fuzzing::check_workflow as check_keep_workflow;
    pub use super::servicenow::fuzzing::check_columns as check_servicenow_columns;
}

/// The product that a spec names, if it names exactly one.
pub fn product_of(engine: &EngineSpec) -> Option<&'static Product> {
    PRODUCTS.iter().copied().find(|product| (product.given)(engine)).filter(|_| engine.connection_blocks() == 1)
}

/// All that can be said of an Engine without calling it.
pub fn check(engine: &EngineSpec) -> Findings {
    check_engine(engine, product_of(engine).map(|product| product.rules as &dyn Rules))
}
