//! The writes that a plan cannot count on yet.

use crate::api::Key;

#[derive(Clone, Copy)]
pub struct InFlight<'a> {
    /// Whether a write for a resource may yet show up in the engine. Its inventory then keeps grants that look gone.
    pub is_unsettled: &'a dyn Fn(&Key) -> bool,
    /// Whether the cluster may lack a resource's latest inventory. No other resource then leaves a grant to it.
    pub is_unsaved: &'a dyn Fn(&Key) -> bool,
}

impl InFlight<'_> {
    pub const NOTHING: Self = Self { is_unsettled: &|_| false, is_unsaved: &|_| false };
}
