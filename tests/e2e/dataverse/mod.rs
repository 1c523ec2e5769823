//! Against a stand-in for Dataverse. `real` runs the contract against an environment of your own.

mod commands;
mod fixture;
mod policies;
mod real;
mod reports;
mod roles;
mod service_users;
pub mod standin;
mod transport;

pub use fixture::Dataverse;

contract!(Dataverse);
