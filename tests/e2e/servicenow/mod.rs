//! Against a stand-in for ServiceNow's Table API.

mod answers;
mod commands;
pub mod example;
mod fixture;
mod groups;
mod reports;
mod roles;
mod service_users;
pub mod standin;
mod stories;
mod traps;
mod upgrading;
mod workflows;

pub use fixture::ServiceNow;

contract!(ServiceNow);

mod with_its_own_block {
    use super::ServiceNow;

    contract!(ServiceNow: a_role_moves_to_its_engines_own_block_and_back_and_then_leaves_nothing);
}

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

mod through_a_group {
    use super::ServiceNow;

    contract!(
        ServiceNow<false, true>:
        converged_is_silent_even_after_a_restart,
        wiped_statuses_are_adopted_again_without_a_write,
        observe_writes_nothing_and_publishes_what_enforce_then_does,
        edits_expiry_and_deletion_revoke_and_touch_nothing_else,
        deleting_a_role_revokes_before_it_goes,
        retain_leaves_the_grants_and_records_them,
        an_unreadable_engine_shows_in_status_and_revokes_nothing
    );
}
