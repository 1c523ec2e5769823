//! Finds the business unit that a spec names.

use super::principal;
use crate::api::Reason;
use crate::engines::dataverse::live;
use crate::engines::dataverse::model::UNIT;
use crate::plan::{Context, Desired, Object, Target};

pub fn find<'a>(cx: Context<'a>, name: &str, path: &str, desired: &mut Desired) -> Option<(Target, &'a Object)> {
    let found = principal::by_id_or_name(cx, UNIT, name, desired)?;
    let (reason, message) = match found.len() {
        1 => return live::only(found),
        0 => (Reason::ReferenceNotFound, format!("the environment has no business unit {name:?}")),
        many => (Reason::Conflict, format!("{many} business units are called {name:?}; name it by its id")),
    };
    desired.findings.problem(reason, path, message);
    None
}
