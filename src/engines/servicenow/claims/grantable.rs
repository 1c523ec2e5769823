//! Whether the instance would let the Engine's account give some roles.

use super::role::INCLUDES;
use crate::api::Reason;
use crate::engines::servicenow::checks;
use crate::engines::servicenow::containment::Reached;
use crate::engines::servicenow::model::{
    self, ADMIN, ASSIGNABLE_BY, CONTAINS, IS_APPLICATION_ADMIN, IS_ELEVATED, PROTECTED_BY, ROLE, ROLES, STATE, items,
};
use crate::grants::Problem;
use crate::plan::{Claim, Context, Desired, Observed, Target};

/// Judges all that comes with the roles, as the instance has them.
pub fn check(cx: Context<'_>, reached: &Reached<'_>, claims: &[Claim], desired: &mut Desired) -> bool {
    let mut grantable = true;
    for name in reached.roles() {
        let target = Target::new(ROLE, name);
        let Some(role) = desired.object(cx, &target).seen() else { continue };
        if role.is(IS_ELEVATED) {
            desired.findings.problems.push(checks::elevated(INCLUDES, &reached.path(name).join(" > ")));
            grantable = false;
        } else if role.field(CONTAINS).is_none() {
            desired.unknown.targets.insert(target);
            grantable = false;
        }
    }
    if reached.has("snc_internal") && reached.has("snc_external") {
        let message = "this Role gives both snc_internal and snc_external, which exclude each other";
        desired.findings.problem(Reason::Conflict, INCLUDES, message).help("include only one of them");
        grantable = false;
    }
    if reached.has("flow_designer") && reached.roles().any(|role| role.starts_with("fd_read")) {
        desired
            .findings
            .warn(INCLUDES, "ServiceNow advises against giving an fd_read role together with flow_designer");
    }
    // What is in place already needs no right to assign it.
    if let Some(problem) = beyond_our_rights(cx.observed, reached).filter(|_| adds_access(cx.observed, claims)) {
        desired.findings.problems.push(problem);
        grantable = false;
    }
    grantable
}

/// The first role that takes another to assign, which the Engine's account lacks.
fn beyond_our_rights(observed: &Observed, reached: &Reached<'_>) -> Option<Problem> {
    let operator = model::operator(observed)?;
    reached.roles().find_map(|name| {
        let needed = assigners(observed, name);
        if items(operator, ROLES).any(|held| needed.contains(&held)) {
            return None;
        }
        let (needed, path) = (needed.first()?, reached.path(name).join(" > "));
        let message = format!("only a holder of {needed} may assign {path}, and the Engine's account lacks that role");
        let mut problem = Problem::new(Reason::Forbidden, INCLUDES, message);
        problem.help(format!("give {} the role {needed}", operator.name));
        Some(problem)
    })
}

/// The roles of which it takes one to assign `name`. If the instance names none, it is left to decide.
fn assigners<'a>(observed: &'a Observed, name: &str) -> Vec<&'a str> {
    if name == ADMIN {
        return vec![ADMIN];
    }
    let Some(role) = model::role(observed, name).filter(|role| role.field(PROTECTED_BY).is_some()) else {
        return Vec::new();
    };
    let of_application =
        observed.all(ROLE).map(|(_, it)| it).filter(|it| it.field(PROTECTED_BY) == role.field(PROTECTED_BY));
    let admins = of_application.filter(|it| it.is(IS_APPLICATION_ADMIN)).map(|it| it.name.as_str());
    items(role, ASSIGNABLE_BY).chain(admins).collect()
}

fn adds_access(observed: &Observed, claims: &[Claim]) -> bool {
    let mut items = claims.iter().map(|claim| &claim.item).filter(|it| [ROLES, CONTAINS, STATE].contains(&&*it.field));
    items.any(|item| {
        let mut fields =
            item.targets.iter().filter_map(|id| observed.field(&Target::new(item.kind.clone(), id), &item.field));
        fields.any(|content| item.grants.iter().any(|grant| !content.contains(&grant.value)))
    })
}
