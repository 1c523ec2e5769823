//! Finds the holders of an exclusive Role's built-in roles to whom no Role gives them.

use super::{Assignment, Context, Desired, Translate};
use crate::api::{Reason, SubjectKind};
use crate::grants::{ResolvedRole, listing};

const PATH: &str = "spec.exclusive";

/// Notes each such holder in `desired.excluded`, or warns that they are spared.
pub(super) fn exclude_others(cx: Context<'_>, engine: &dyn Translate, role: &ResolvedRole<'_>, desired: &mut Desired) {
    let roles = &role.closure.builtin_roles;
    if roles.is_empty() && !role.closure.incomplete {
        return desired.findings.warn(PATH, "exclusive has no effect, since the Role includes no built-in role");
    } else if cx.observed.is_assumed() || desired.findings.has(Reason::Unsupported) {
        // A Role that cannot give its roles to anyone must not take them from everyone.
        return;
    } else if let Some(missing) = cx.view.missing_holder_role(role.key) {
        let message = format!("no other holder is revoked while {missing} is missing, since it may name them");
        return desired.findings.warn(PATH, message);
    }
    for name in roles {
        engine.read_holders(cx, name, desired);
    }
    let mut assignments = engine.assignments(cx);
    if !assignments.failures.is_empty() {
        let message =
            format!("no other holder is revoked, since not all are known: {}", listing(assignments.failures, 3));
        desired.findings.problem(Reason::EngineUnavailable, PATH, message);
        return;
    }
    assignments.seen.retain(|assignment| roles.contains(assignment.role.as_str()));
    let (given, mut others): (Vec<_>, Vec<_>) = assignments.seen.into_iter().partition(|it| it.is_declared(cx.view));
    spare_last_admin(cx, engine, &given, &mut others);
    for assignment in others {
        desired.reads.targets.insert(assignment.target.clone());
        if let Some(why) = &assignment.exemption {
            let message = format!("{} {why}, and keeps the role {}", assignment.holder_name(), assignment.role);
            desired.findings.warn(PATH, message);
        } else {
            desired.excluded.push(assignment);
        }
    }
}

/// Only someone who can sign in counts, and only if their role does not expire.
fn spare_last_admin(cx: Context<'_>, engine: &dyn Translate, given: &[Assignment], others: &mut [Assignment]) {
    let is_admin = |it: &Assignment| {
        let signs_in = it.key.is_none() && it.holder.subject.kind != SubjectKind::ServiceUser;
        signs_in && Some(it.role.as_str()) == engine.admin_role()
    };
    let lasts = |it: &&Assignment| {
        cx.view.holdings(&it.holder).builtin_roles.get(&it.role).is_some_and(|reach| reach.expires_at.is_none())
    };
    let mut staying =
        given.iter().filter(|it| is_admin(it)).filter(lasts).chain(others.iter().filter(|it| it.exemption.is_some()));
    if !staying.any(is_admin)
        && let Some(last) = others.iter_mut().find(|it| is_admin(it))
    {
        last.exemption = Some("is the last admin".to_owned());
    }
}
