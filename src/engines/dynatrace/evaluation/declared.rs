//! What the manifests give, with the little that is known of Dynatrace's default policies.

use super::super::language::boundary::{self, Boundary};
use super::super::{block, reference};
use super::{Outcome, Request, WHOLE_TABLE, describe, weigh};
use crate::api::Rule;
use crate::grants::{Decision, Holdings, Reach};

/// How the holder comes by a rule, and the default policy that it is in.
type Source<'h> = (&'h Reach, Option<&'h str>);

/// The policies that are bound for a holder, and whose text only Dynatrace has.
pub fn included_policies<'h>(holder: &'h Holdings<'_>) -> impl Iterator<Item = &'h str> {
    let bound = holder.roles.iter().flat_map(|role| block::bindings(role.spec)).map(|binding| &binding.policy);
    holder.builtin_roles.keys().chain(bound).map(String::as_str)
}

fn outcome<'h>(holder: &'h Holdings<'_>, permission: &str, request: &Request) -> Outcome<Source<'h>> {
    let own = holder.rules().filter(|(rule, _)| rule.permissions.iter().any(|named| named == permission));
    let own = own.map(|(rule, reach)| (rule.clone(), (reach, None)));
    let gives = |policy: &str| reference::given_by_default_policy(policy).contains(&permission);
    let allow = || Rule { permissions: vec![permission.to_owned()], ..Rule::default() };
    let included = holder.builtin_roles.iter().filter(|(policy, _)| gives(policy));
    let included = included.map(|(policy, reach)| (allow(), (reach, Some(policy.as_str()))));
    let bindings = holder.roles.iter().flat_map(|role| block::bindings(role.spec).iter().map(|it| (it, &role.reach)));
    let bound = bindings.filter(|(binding, _)| gives(&binding.policy)).flat_map(|(binding, reach)| {
        let boundaries: Vec<Boundary> =
            binding.boundaries.iter().map(|it| it.query.as_deref().and_then(boundary::of_text)).collect();
        boundary::apply(allow(), &boundaries).into_iter().map(move |rule| (rule, (reach, Some(&*binding.policy))))
    });
    weigh(own.chain(included).chain(bound), permission, request)
}

/// What the request leaves open counts against the holder, or for them if it foresees.
pub fn holds(holder: &Holdings<'_>, permission: &str, request: &Request) -> Decision {
    decision(&outcome(holder, permission, request), holder, permission, request)
}

/// The no, if a Deny takes away a permission that something other than a Role gives.
pub fn denial(holder: &Holdings<'_>, permission: &str, request: &Request) -> Option<Decision> {
    let (given, reach) = (Rule { permissions: vec![permission.to_owned()], ..Rule::default() }, Reach::default());
    let denying = holder.rules().filter(|(rule, _)| rule.denies()).map(|(rule, reach)| (rule.clone(), (reach, None)));
    let outcome = weigh(denying.chain([(given, (&reach, None))]), permission, request);
    Some(decision(&outcome, holder, permission, request)).filter(|decision| !decision.allowed)
}

fn decision(outcome: &Outcome<Source<'_>>, holder: &Holdings<'_>, permission: &str, request: &Request) -> Decision {
    let from = |policy: Option<&str>| policy.map(|policy| format!(" from the policy {policy}")).unwrap_or_default();
    let because = match outcome {
        Outcome::Allowed((reach, policy)) => format!("holds {permission}{}{}", from(*policy), reach.explain()),
        Outcome::Denied((reach, _)) => format!("{permission} is denied{}", reach.explain()),
        Outcome::DeniedWholeTable((reach, _)) => format!("{permission} is denied{}: {WHOLE_TABLE}", reach.explain()),
        Outcome::MaybeDenied((reach, _), open) => {
            format!("{permission} is denied{} {}", reach.explain(), describe(open))
        }
        Outcome::MaybeAllowed((reach, policy), condition) | Outcome::Unmet((reach, policy), condition) => {
            format!("holds {permission}{}{} only {}", from(*policy), reach.via.through(), describe(condition))
        }
        Outcome::Lacking => format!("no Role gives {} {permission}", holder.subject.name),
    };
    if outcome.is_allowed().unwrap_or(request.foresees) { Decision::yes(because) } else { Decision::no(because) }
}
