//! Against a stand-in, since Dynatrace is a service only. `tenant` can run the contract against a real one.

mod actors;
mod bindings;
mod connection;
mod example;
mod files;
mod fixture;
mod on_call;
mod review;
mod roles;
mod scale;
pub mod standin;
mod tenant;
mod unmanaged;
mod workflows;

pub use fixture::Dynatrace;

contract!(Dynatrace);
