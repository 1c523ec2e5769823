//! Binds the policies that Dynatrace has already: a Role's built-in roles, and the entries of its `bindings`.

use std::collections::{BTreeMap, BTreeSet};

use super::super::block;
use super::super::language::boundary::{self, Boundary};
use super::super::language::{meaning, template};
use super::super::model::{
    self, ACTUAL_BINDINGS, AMBIGUOUS, BOUNDARY, ENVIRONMENT_ONLY, MANAGED_FOR, OURS, POLICY, QUERY, STATEMENTS,
};
use super::super::terms::Terms;
use super::holders::Bundle;
use super::policy_named;
use crate::api::{Ownership, Reason, Rule};
use crate::grants::{Findings, ResolvedRole, did_you_mean, listing};
use crate::plan::{Claim, Context, Desired, Lookup, Object, Target};

/// One policy, on the terms on which a Role binds it.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Included<'a> {
    pub policy: &'a str,
    pub terms: Terms,
    /// The query of each boundary that we create for it, by name.
    own_boundaries: BTreeMap<String, &'a str>,
    path: &'static str,
}

/// All that a Role binds beside its own policies, with what it includes.
pub fn of<'a>(cx: Context<'_>, role: &ResolvedRole<'a>) -> BTreeSet<Included<'a>> {
    let environment = cx.view.catalog.engine().dynatrace.as_ref().map_or("", |block| &block.environment_id);
    let plain = |policy| Included {
        policy,
        terms: Terms { account_wide: block::is_account_wide(role.spec), ..Terms::default() },
        own_boundaries: BTreeMap::new(),
        path: "spec.includes",
    };
    let entries = role.closure.roles.iter().filter_map(|entry| entry.role()).flat_map(block::bindings).map(|binding| {
        let mut included = Included { path: "spec.dynatrace.bindings", ..plain(&*binding.policy) };
        let queries = binding.boundaries.iter().filter_map(|boundary| boundary.query.as_deref());
        included.own_boundaries =
            queries.map(|query| (model::boundary_name(&role.external_name, environment, query), query)).collect();
        let named = binding.boundaries.iter().filter_map(|boundary| boundary.name.as_ref());
        let names: BTreeSet<&String> = named.chain(included.own_boundaries.keys()).collect();
        included.terms.boundaries = names.into_iter().cloned().collect();
        included.terms.parameters = binding.parameters.clone().unwrap_or_default();
        included
    });
    role.closure.builtin_roles.iter().copied().map(plain).chain(entries).collect()
}

/// Whatever cannot be bound as declared blocks the whole bundle, since it may be the policy that holds a Deny.
pub fn bind(
    cx: Context<'_>,
    role: &ResolvedRole<'_>,
    all: &BTreeSet<Included<'_>>,
    bundle: &mut Bundle<'_>,
    desired: &mut Desired,
) {
    for included in all {
        let (target, problems) = (policy_named(included.policy), desired.findings.problems.len());
        let policy = find_policy(cx, role, included, desired);
        let boundaries: Vec<Boundary> =
            included.terms.boundaries.iter().map(|name| find_boundary(cx, included, name, bundle, desired)).collect();
        bundle.bind(cx, &target, &included.terms, desired);
        let is_freed = |other: &Included<'_>| other.policy == included.policy && voids(&other.terms, &included.terms);
        if all.iter().any(is_freed) {
            let message = format!(
                "the Role also binds {} without a boundary, so those of this entry do nothing",
                included.policy
            );
            desired.findings.warn(included.path, message);
        }
        if let Some(policy) = policy {
            let groups: Vec<String> = bundle.bound_groups().into_iter().map(|(group, _)| group).collect();
            included.warn_of_other_bindings(policy, &groups, &mut desired.findings);
            if let Some(statements) = policy.field(STATEMENTS) {
                let rules: Vec<Rule> = meaning::rules(statements).collect();
                included.check_parameters(policy, &rules, &groups, &mut desired.findings);
                included.warn_of_idle_boundaries(&rules, &boundaries, &mut desired.findings);
            } else {
                // A scan reads the text only of a policy that is bound.
                desired.unknown.targets.insert(target);
                bundle.is_blocked = true;
            }
        }
        bundle.is_blocked |= desired.findings.problems.len() > problems;
    }
}

/// The policy, if the account has shown it and it can be bound.
fn find_policy<'o>(
    cx: Context<'o>,
    role: &ResolvedRole<'_>,
    included: &Included<'_>,
    desired: &mut Desired,
) -> Option<&'o Object> {
    let name = included.policy;
    let (reason, message, help) = match desired.object(cx, &policy_named(name)) {
        Lookup::Absent => {
            let known = cx.observed.all(POLICY).map(|(_, policy)| policy.name.as_str());
            let help = did_you_mean(name, known.filter(|known| role.tenancy.allows_builtin_role(known)));
            (Reason::ReferenceNotFound, format!("the account has no policy {name}"), help.unwrap_or_default())
        }
        Lookup::Found(policy) if policy.is(AMBIGUOUS) => {
            (Reason::Conflict, format!("several policies are called {name}"), "rename all but one".to_owned())
        }
        Lookup::Found(policy) if policy.scalar(MANAGED_FOR).is_some() => {
            (Reason::Conflict, format!("the policy {name} belongs to a resource"), "include its Role".to_owned())
        }
        Lookup::Found(policy) if policy.is(ENVIRONMENT_ONLY) && included.terms.account_wide => {
            let message = format!("the policy {name} is the environment's, so it cannot be bound for the account");
            (Reason::Unsupported, message, "define it for the account".to_owned())
        }
        lookup => return lookup.seen(),
    };
    desired.findings.problem(reason, included.path, message).help(help);
    None
}

/// Claims a boundary of ours, or looks up one that exists. Returns its conditions.
fn find_boundary(
    cx: Context<'_>,
    included: &Included<'_>,
    name: &str,
    bundle: &mut Bundle<'_>,
    desired: &mut Desired,
) -> Boundary {
    let (target, query) = (Target::new(BOUNDARY, name), included.own_boundaries.get(name).copied());
    let lookup = desired.own_object(cx, &target);
    bundle.claims.extend(query.map(|query| Claim::on(&target, QUERY, Ownership::Whole).value(query, None)));
    let (reason, message, help) = match (lookup, cx.observed.why_unreadable(&target), query) {
        (_, Some(cause), _) => (Reason::EngineUnavailable, format!("the boundary {name} cannot be read: {cause}"), ""),
        (Lookup::Absent, _, None) => {
            (Reason::ReferenceNotFound, format!("the account has no boundary {name}"), "names are case-sensitive")
        }
        (Lookup::Found(it), _, None) if it.is(AMBIGUOUS) => {
            (Reason::Conflict, format!("several boundaries are called {name}"), "rename all but one")
        }
        (Lookup::Found(it), _, None) if it.is(OURS) => {
            (Reason::Conflict, format!("the boundary {name} belongs to a Role"), "give its query instead")
        }
        (Lookup::Found(it), _, Some(_)) if !it.is(OURS) => {
            (Reason::Conflict, format!("the boundary {name} was not made by flowgrant"), "rename it in Dynatrace")
        }
        _ => return query.or_else(|| lookup.seen()?.scalar(QUERY)).and_then(boundary::of_text),
    };
    desired.findings.problem(reason, included.path, message).help(help);
    None
}

impl Included<'_> {
    /// Bindings add up, so one without boundaries undoes those of any other.
    fn warn_of_other_bindings(&self, policy: &Object, groups: &[String], findings: &mut Findings) {
        let (Some(actual), name) = (policy.field(ACTUAL_BINDINGS), self.policy) else { return };
        let mut messages = BTreeSet::new();
        for group in groups {
            let is_bound = policy.field(self.terms.field()).is_some_and(|it| it.contains(&self.terms.value(group)));
            let others: Vec<Terms> = Terms::of_group(actual, group).collect();
            for other in &others {
                let boundaries = other.boundaries.join(" and ");
                messages.extend(if voids(other, &self.terms) {
                    Some(format!("{name} is also bound to {group} without a boundary, so those declared here do nothing"))
                } else if !voids(&self.terms, other) {
                    None
                } else if is_bound && !others.contains(&self.terms) {
                    Some(format!("the binding of {name} to {group} has been narrowed by hand to {boundaries}"))
                } else {
                    Some(format!("binding {name} to {group} without a boundary makes {boundaries} void, which it is bound with too"))
                });
            }
        }
        if !messages.is_empty() {
            findings.warn(self.path, listing(messages, 5));
        }
    }

    /// What Dynatrace makes of a parameter without a value is not documented, so no such binding is made.
    fn check_parameters(&self, policy: &Object, rules: &[Rule], groups: &[String], findings: &mut Findings) {
        let (name, used) = (self.policy, template::parameters_in(rules));
        let missing = listing(used.iter().filter(|it| !self.terms.parameters.contains_key(**it)), 10);
        let bound = policy.field(self.terms.field());
        if !missing.is_empty() {
            let message = format!("the policy {name} has the parameter {missing}, which the Role does not give");
            if groups.iter().all(|group| bound.is_some_and(|bound| bound.contains(&self.terms.value(group)))) {
                findings.warn(self.path, message);
            } else {
                let help = "give it in the parameters of an entry of dynatrace.bindings";
                findings.problem(Reason::Unsupported, self.path, message).help(help);
            }
        }
        let unused = listing(self.terms.parameters.keys().filter(|it| !used.contains(it.as_str())), 10);
        if !unused.is_empty() && !rules.is_empty() {
            findings.warn(self.path, format!("the policy {name} has no parameter {unused}, so that restricts nothing"));
        }
    }

    fn warn_of_idle_boundaries(&self, rules: &[Rule], boundaries: &[Boundary], findings: &mut Findings) {
        let allowed: BTreeSet<&String> =
            rules.iter().filter(|rule| !rule.denies()).flat_map(|rule| &rule.permissions).collect();
        let is_narrowed = |permission: &str| boundaries.iter().any(|other| !boundary::spares(permission, other));
        for (name, conditions) in self.terms.boundaries.iter().zip(boundaries).filter(|_| !rules.is_empty()) {
            let spared: Vec<_> = allowed.iter().filter(|it| boundary::spares(it, conditions)).collect();
            let freed = listing(spared.iter().filter(|it| is_narrowed(it)), 5);
            if !freed.is_empty() {
                let message =
                    format!("the boundary {name} does not apply to {freed}, and so lifts the other boundaries from it");
                findings.warn(self.path, message);
            } else if spared.len() == allowed.len() {
                findings.warn(self.path, format!("the boundary {name} narrows nothing that {} allows", self.policy));
            }
        }
    }
}

/// Whether one binding of a policy gives all that the boundaries of another hold back.
fn voids(open: &Terms, bounded: &Terms) -> bool {
    open.boundaries.is_empty() && !bounded.boundaries.is_empty() && open.parameters == bounded.parameters
}
