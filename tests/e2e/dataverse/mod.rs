//! Against a stand-in for Dataverse. `real` runs the contract against an environment of your own.

mod accounts;
mod budget;
mod commands;
mod depths;
mod fixture;
mod flows;
mod group_teams;
mod outside_git;
mod policies;
mod questions;
mod real;
mod reports;
mod roles;
mod service_users;
pub mod standin;
mod transport;

pub use fixture::Dataverse;

contract!(Dataverse);

mod with_its_own_block {
    use super::Dataverse;

    contract!(Dataverse: a_role_moves_to_its_engines_own_block_and_back_and_then_leaves_nothing);
}
