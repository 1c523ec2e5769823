//! Against a stand-in for ServiceNow's Table API.

mod commands;
mod fixture;
mod reports;
mod roles;
mod service_users;
pub mod standin;
mod traps;
mod workflows;

pub use fixture::ServiceNow;

contract!(ServiceNow);

mod with_a_custom_role_and_a_password {
    use super::ServiceNow;

    contract!(
        ServiceNow<true>:
        wiped_statuses_are_adopted_again_without_a_write,
        observe_writes_nothing_and_publishes_what_enforce_then_does,
        edits_expiry_and_deletion_revoke_and_touch_nothing_else,
        wrong_credentials_revoke_nothing_and_rotation_needs_no_restart
    );
}
