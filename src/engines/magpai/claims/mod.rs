//! Resources as settings for a person to apply.

mod policy;
mod role;

use super::rules::Magpai;
use crate::grants::{Entry, ResolvedRole};
use crate::plan::{Assignments, Context, Desired, Governed, StoredGrant, Translate};

impl Translate for Magpai {
    fn role(&self, cx: Context<'_>, role: &ResolvedRole<'_>, desired: &mut Desired) {
        role::claim(cx, role, desired);
    }

    /// Nothing is ever written, so no inventory has a grant.
    fn is_within_limits(&self, _: Context<'_>, _: &Entry, _: StoredGrant<'_>) -> bool {
        true
    }

    /// A scan reads only the workflows that policies name, so there is no `exposure` to tell either.
    fn assignments(&self, _: Context<'_>) -> Assignments {
        let gap = "no API lists a Magpai team's members, admins, keys or workflows".to_owned();
        Assignments { failures: vec![gap], ..Assignments::default() }
    }

    fn policy(&self, cx: Context<'_>, governed: &Governed<'_>, desired: &mut Desired) {
        policy::claim(cx, governed, desired);
    }
}
