//! Checks one spec by itself, and puts it in its normal form.

use std::sync::Arc;

use super::confinement::confine;
use super::{Findings, Rules, Tenancy, shifts, support_check, validate};
use crate::api::{ActorKind, Declared, Reason, Spec, SubjectKind};

const MAX_SPEC_BYTES: usize = 256 * 1024;

/// Runs every check that needs no other resource, and returns the spec in its normal form.
pub(super) fn check(
    declared: &Declared,
    tenancy: Tenancy<'_>,
    rules: &dyn Rules,
    findings: &mut Findings,
) -> Option<Spec> {
    let mut spec = match &declared.spec {
        Ok(spec) => spec.clone(),
        Err(cause) => {
            findings.problem(Reason::InvalidSpec, "spec", format!("cannot be read: {cause}"));
            return None;
        }
    };
    if declared.size > MAX_SPEC_BYTES {
        let message =
            format!("the spec takes more than the {} KiB that a status can keep a copy of", MAX_SPEC_BYTES / 1024);
        findings.problem(Reason::InvalidSpec, "spec", message).help("split it into several resources");
    }
    findings.extend(validate::check_spec(&spec));
    support_check::check(rules, &spec, findings);
    match &mut spec {
        Spec::Role(role) => {
            rules.check_role(role, findings);
            if let Some(expanded) = rules.expand_block(role, findings) {
                *role = Arc::new(expanded);
            }
        }
        Spec::Policy(policy) => rules.check_policy(policy, findings),
        Spec::Grant(grant) => rules.check_grant(grant, findings),
    }
    if rules.support().ignores_case {
        fold_case(&mut spec);
    }
    shifts::join(&mut spec);
    confine(tenancy, &declared.key, &spec, rules, findings);
    Some(spec)
}

/// Lowers the case of users' names. A spec that has no capitals in them stays shared with the declared one.
fn fold_case(spec: &mut Spec) {
    let is_folded = |name: &String| name.is_ascii() && !name.bytes().any(|byte| byte.is_ascii_uppercase());
    let is_plain = match &*spec {
        Spec::Role(role) => role.subjects.iter().map(|s| &s.name).all(is_folded),
        Spec::Grant(grant) => grant.granted_to.iter().map(|s| &s.name).all(is_folded),
        Spec::Policy(policy) => {
            let (access, owner) =
                (policy.access.iter().flatten().map(|s| &s.name), policy.owner.iter().map(|s| &s.name));
            access.chain(owner).chain(policy.run_as.iter().flat_map(|s| &s.name)).all(is_folded)
        }
    };
    if is_plain {
        return;
    }
    let mut folded = spec.clone();
    let users: Vec<&mut String> = match &mut folded {
        Spec::Role(role) => Arc::make_mut(role)
            .subjects
            .iter_mut()
            .filter(|s| s.kind == SubjectKind::User)
            .map(|s| &mut s.name)
            .collect(),
        Spec::Grant(grant) => Arc::make_mut(grant)
            .granted_to
            .iter_mut()
            .filter(|s| s.kind == SubjectKind::User)
            .map(|s| &mut s.name)
            .collect(),
        Spec::Policy(policy) => {
            let policy = Arc::make_mut(policy);
            let access =
                policy.access.iter_mut().flatten().filter(|s| s.kind == SubjectKind::User).map(|s| &mut s.name);
            let owner = policy.owner.iter_mut().filter(|s| s.kind == SubjectKind::User).map(|s| &mut s.name);
            let actor = policy.run_as.iter_mut().filter(|s| s.kind == ActorKind::User).flat_map(|s| &mut s.name);
            access.chain(owner).chain(actor).collect()
        }
    };
    for name in users {
        *name = name.to_lowercase();
    }
    if folded != *spec {
        *spec = folded;
    }
}
