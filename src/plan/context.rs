use super::Observed;
use crate::grants::View;

/// All that a plan is made from: the resources at one instant, and what has been read of the engine.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub view: View<'a>,
    /// Look objects up through [`super::Desired::object`] and [`super::Desired::find`], so that they are read when
    /// unknown.
    pub observed: &'a Observed,
}
