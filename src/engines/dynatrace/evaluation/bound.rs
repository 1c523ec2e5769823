//! What an account's bindings give, with their parameters and boundaries.

use super::super::language::boundary::{self, Boundary};
use super::super::language::meaning::{self, NOT_UNDERSTOOD, UNPARSED};
use super::super::language::template;
use super::super::model::{
    ACTUAL_BINDINGS, BOUNDARY, GROUP, POLICIES, POLICY, QUERY, RIGHTS, SERVICE_USER, STATEMENTS, UID, UNREAD_GROUP,
};
use super::super::terms::Terms;
use super::{Outcome, Request, WHOLE_TABLE, describe, weigh};
use crate::api::{Effect, Rule, RuleCondition, SubjectKind};
use crate::grants::{Asker, Decision};
use crate::plan::Target;
use crate::review::{Known, Reading, Unknown};

#[derive(Clone)]
struct Source {
    /// Words that follow "from" or "by".
    name: String,
    /// What could not be read of it.
    gap: Option<Unknown>,
}

type Sourced = Vec<(Rule, Source)>;

/// Unknown if the answer depends on something unread, or on a key that the request does not give.
pub fn holds(reading: Reading<'_>, asker: &Asker, permission: &str, request: &Request) -> Known<Decision> {
    let rules = if asker.subject.kind == SubjectKind::ServiceUser {
        effective(reading, &asker.subject.name, permission)?
    } else {
        through_groups(reading, asker, permission)?
    };
    let open = |what: &str, Source { name, gap }: Source, condition: &RuleCondition| {
        Err(Unknown::because(match gap.filter(|_| condition.key == NOT_UNDERSTOOD) {
            Some(gap) => format!("{permission} may be {what} by {name}: {gap}"),
            None => format!("{permission} is {what} by {name}, only {}", describe(condition)),
        }))
    };
    match weigh(rules, permission, request) {
        Outcome::Allowed(source) => Ok(Decision::yes(format!("holds {permission} from {}", source.name))),
        Outcome::Denied(source) => Ok(Decision::no(format!("{permission} is denied by {}", source.name))),
        Outcome::DeniedWholeTable(source) => {
            Ok(Decision::no(format!("{permission} is denied by {}: {WHOLE_TABLE}", source.name)))
        }
        Outcome::MaybeDenied(source, condition) => open("denied", source, &condition),
        Outcome::MaybeAllowed(source, condition) => open("allowed", source, &condition),
        Outcome::Unmet(source, failed) => {
            Ok(Decision::no(format!("holds {permission} from {}, only {}", source.name, describe(&failed))))
        }
        Outcome::Lacking => Ok(Decision::no(format!("no policy gives {} {permission}", asker.subject.name))),
    }
}

/// Dynatrace's own answer for a service user.
fn effective(reading: Reading<'_>, name: &str, permission: &str) -> Known<Sourced> {
    let uid = reading.require(&Target::new(SERVICE_USER, name))?.scalar(UID)?.unwrap_or_default();
    let rights = reading.require(&Target::new(RIGHTS, uid))?.field(STATEMENTS)?;
    let source = Source { name: format!("the effective permissions of {name}"), gap: None };
    Ok(meaning::rules_for(rights, permission).map(|rule| (rule, source.clone())).collect())
}

fn through_groups(reading: Reading<'_>, asker: &Asker, permission: &str) -> Known<Sourced> {
    let mut rules = Vec::new();
    for group in asker.also.iter().filter(|also| also.kind == SubjectKind::Group) {
        rules.extend(of_group(reading, &group.name, permission)?);
    }
    // They may be in a group whose members Dynatrace did not show.
    for (group, _) in reading.unchecked().all(UNREAD_GROUP) {
        let gap = Unknown::because(format!("the members of the group {} were not read", group.id));
        for (mut rule, source) in of_group(reading, &group.id, permission)? {
            rule.conditions.insert(0, meaning::not_understood());
            rules.push((rule, Source { gap: Some(gap.clone()), ..source }));
        }
    }
    Ok(rules)
}

fn of_group(reading: Reading<'_>, group: &str, permission: &str) -> Known<Sourced> {
    let mut rules = Vec::new();
    for policy in reading.require(&Target::new(GROUP, group))?.field(POLICIES)? {
        rules.extend(of_policy(reading, policy, group, permission).unwrap_or_else(|gap| {
            // It may allow anything, and deny anything.
            let (permissions, conditions) = (vec![permission.to_owned()], vec![meaning::not_understood()]);
            let allow = Rule { permissions, conditions, ..Rule::default() };
            let source = Source { name: format!("the policy {policy}, bound to {group}"), gap: Some(gap) };
            vec![(Rule { effect: Some(Effect::Deny), ..allow.clone() }, source.clone()), (allow, source)]
        }));
    }
    Ok(rules)
}

fn of_policy(reading: Reading<'_>, name: &str, group: &str, permission: &str) -> Known<Sourced> {
    let policy = reading.require(&Target::new(POLICY, name))?;
    let statements = policy.field(STATEMENTS)?;
    if statements.contains(UNPARSED) {
        return Err(Unknown::because("flowgrant cannot parse its statements"));
    }
    let stated: Vec<Rule> = meaning::rules_for(statements, permission).collect();
    let mut rules = Vec::new();
    for terms in Terms::of_group(policy.field(ACTUAL_BINDINGS)?, group).take_while(|_| !stated.is_empty()) {
        let read: Vec<Known<Boundary>> = terms.boundaries.iter().map(|name| read_boundary(reading, name)).collect();
        let gap = read.iter().find_map(|boundary| boundary.clone().err());
        let source = Source { name: format!("the policy {name}, bound to {group}{}", terms.describe()), gap };
        let boundaries: Vec<Boundary> = read.into_iter().map(Result::unwrap_or_default).collect();
        let bounded = stated.iter().flat_map(|rule| boundary::apply(with_parameters(rule, &terms), &boundaries));
        rules.extend(bounded.map(|rule| (rule, source.clone())));
    }
    Ok(rules)
}

fn read_boundary(reading: Reading<'_>, name: &str) -> Known<Boundary> {
    Ok(reading.require(&Target::new(BOUNDARY, name))?.scalar(QUERY)?.and_then(boundary::of_text))
}

/// Dynatrace does not say what it makes of a list where one value belongs, so such a parameter is left open.
fn with_parameters(rule: &Rule, terms: &Terms) -> Rule {
    let fill = |condition: &RuleCondition| {
        let mut parameters = terms.parameters.clone();
        parameters.retain(|_, value| condition.operator.takes_list() || !value.contains(','));
        template::fill(condition, &parameters)
    };
    Rule { conditions: rule.conditions.iter().map(fill).collect(), ..rule.clone() }
}
