//! The fields that only one engine has.

mod airflow;
mod dataverse;
mod dynatrace;
mod keep;
mod magpai;
mod servicenow;

pub use airflow::*;
pub use dataverse::*;
pub use dynatrace::*;
pub use keep::*;
pub use magpai::*;
pub use servicenow::*;
