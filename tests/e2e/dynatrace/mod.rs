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

mod with_its_own_block {
    use super::Dynatrace;

    contract!(Dynatrace: a_role_moves_to_its_engines_own_block_and_back_and_then_leaves_nothing);
}
