//! A WorkflowPolicy sets the whole list of rights that roles have on each of its DAGs.

use std::collections::{BTreeMap, BTreeSet};

use super::carriers::{self, Granter};
use super::expiry::End;
use super::reversals::Reversals;
use super::{accounts, own_roles, warnings};
use crate::api::{Access, Ownership, Reason, SubjectKind, Verb, WORKFLOW};
use crate::engines::airflow::model::{self, ACCESS, FIXED_ACCESS, IS_DELETED, IS_OPERATOR, ROLE, Right, VERBS, items};
use crate::engines::airflow::names;
use crate::engines::airflow::permissions::ADMIN;
use crate::grants::{Entry, ResolvedPolicy, SubjectId, Terms, listing};
use crate::plan::{Claim, Context, Desired, Governed, Lookup, Target, Workflow, values};

const PATH: &str = "spec.access";

/// Each value of a DAG's list, with its end.
type Wanted = BTreeMap<String, End>;

/// What a policy does with one of its DAGs.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Treatment {
    Enforce,
    /// It has rights to lose, and that must not wait for roles that have yet to be made.
    RevokeFirst,
    /// It was deleted, and a new DAG of the same id must not come with its rights.
    Clear,
}

pub fn claim(cx: Context<'_>, governed: &Governed<'_>, desired: &mut Desired) {
    let (policy, Some(entry)) = (&governed.policy, cx.view.catalog.get(governed.policy.key)) else { return };
    check_ids(cx, governed, desired);
    if policy.access.is_none() {
        return;
    }
    // Without a DAG, no role is worth making. But one that cannot be read may still need those that were made for it.
    let has_no_dag = governed.workflows.is_empty() && desired.unknown.targets.is_empty();
    let wanted = if has_no_dag { Wanted::new() } else { wanted(cx, entry, policy, desired) };
    let role_exists = |value: &str| {
        Right::parse(value)
            .is_some_and(|(_, role)| !matches!(cx.observed.get(&Target::new(ROLE, role)), Lookup::Absent))
    };
    let lacks_roles = !entry.observes() && !wanted.keys().all(|value| role_exists(value));
    let (mut reversals, wanted_values) = (Reversals::of(entry), values(wanted.keys()));
    let mut groups = BTreeMap::<Treatment, Vec<String>>::new();
    for Workflow { target, object } in &governed.workflows {
        reversals.look_at(cx, target, &wanted_values);
        let treatment = if object.is(IS_DELETED) {
            Treatment::Clear
        } else if lacks_roles && items(object, ACCESS).any(|value| !wanted.contains_key(value)) {
            Treatment::RevokeFirst
        } else {
            Treatment::Enforce
        };
        groups.entry(treatment).or_default().push(target.id.clone());
    }
    for (treatment, ids) in groups {
        let given = wanted.iter().filter(|(value, _)| match treatment {
            Treatment::Enforce => true,
            Treatment::RevokeFirst => role_exists(value),
            Treatment::Clear => false,
        });
        let grants = given.map(|(value, end)| (value.clone(), end.time()));
        desired.claim(Claim::on_each(WORKFLOW, ids, ACCESS, Ownership::Whole).values(grants));
    }
    reversals.record(desired);
    report_fixed_access(governed, desired);
    warnings::add(cx, governed, desired);
}

/// An id is also the DAG's name, so limits on it need no engine. A deleted DAG is as missing as one that never was.
fn check_ids(cx: Context<'_>, governed: &Governed<'_>, desired: &mut Desired) {
    let key = governed.policy.key;
    let exact = governed.policy.spec.workflows.iter().enumerate().filter(|(_, it)| it.tag.is_none() && !it.is_glob());
    for (i, selector) in exact {
        let (path, id) = (format!("spec.workflows[{i}]"), selector.text());
        match cx.observed.get(&Target::new(WORKFLOW, id)) {
            Lookup::Assumed if selector.id.is_some() && !cx.view.catalog.tenancy(key).allows_workflow(id) => {
                desired.findings.warnings.retain(|warning| warning.path != path);
                desired
                    .findings
                    .problem(
                        Reason::Forbidden,
                        path,
                        format!("namespace {} may not govern the DAG {id}", key.namespace),
                    )
                    .help("the Engine's owner can add it to limits.workflows");
            }
            Lookup::Found(dag) if dag.is(IS_DELETED) => {
                desired.findings.problem(Reason::ReferenceNotFound, path, format!("the DAG {id} was deleted"));
            }
            _ => {}
        }
    }
}

/// Also claims the roles that those values are given to.
fn wanted(cx: Context<'_>, entry: &Entry, policy: &ResolvedPolicy<'_>, desired: &mut Desired) -> Wanted {
    let entries = policy.spec.access.as_deref().unwrap_or_default();
    // Verbs that the same entries give reach the same roles, so those are looked for once.
    let mut by_entries = BTreeMap::<Vec<usize>, Vec<Verb>>::new();
    for verb in VERBS {
        let giving = entries.iter().enumerate().filter(|(_, entry)| entry.verbs.contains(&verb));
        by_entries.entry(giving.map(|(i, _)| i).collect()).or_default().push(verb);
    }
    let mut by_role = BTreeMap::<String, BTreeMap<Right<'_>, End>>::new();
    let mut by_subject = BTreeMap::<SubjectId, BTreeMap<Right<'_>, End>>::new();
    for (giving, verbs) in by_entries {
        let subjects: Vec<_> = giving.into_iter().filter_map(|i| entries.get(i)).map(Access::subject).collect();
        let audience = policy.access.iter().flatten().filter_map(|(who, has)| Some((who, has.get(verbs.first()?)?)));
        let found =
            carriers::find(cx, Granter { entry, terms: Terms::Listed, path: PATH }, &subjects, audience, desired);
        for right in verbs.iter().flat_map(|verb| Right::written_for(*verb)) {
            for (role, end) in &found.roles {
                end.extend(by_role.entry(role.clone()).or_default(), *right);
            }
            for (subject, end) in &found.rest {
                end.extend(by_subject.entry(subject.clone()).or_default(), *right);
            }
        }
    }
    let of_subjects = by_subject.into_iter().filter_map(|(subject, rights)| {
        Some((role_for(cx, entry, &subject, *rights.values().max()?, desired)?, rights))
    });
    let mut wanted = Wanted::new();
    for (role, rights) in of_subjects.chain(by_role).collect::<Vec<_>>() {
        if model::seen(cx.observed, ROLE, &role).is_some_and(|role| role.is(IS_OPERATOR)) {
            let message = format!("the Engine's own account holds the role {role}, so flowgrant never changes it");
            desired.findings.problem(Reason::Forbidden, PATH, message).help("take that account out of the role");
            continue;
        }
        for (right, end) in rights {
            end.extend(&mut wanted, right.given_to(&role));
        }
    }
    wanted
}

/// The role on which a subject gets its rights: a built-in role itself, or a user's personal one.
fn role_for(cx: Context<'_>, entry: &Entry, subject: &SubjectId, end: End, desired: &mut Desired) -> Option<String> {
    if subject.kind == SubjectKind::BuiltinRole {
        let named = Some(subject.name.as_str()).filter(|name| *name != ADMIN);
        return own_roles::existing(cx, named, PATH, desired).pop_first().map(str::to_owned);
    }
    let account = accounts::member(cx, &entry.declared.key, subject, PATH, desired);
    let role = names::personal_role(&subject.name);
    let is_kept = || {
        entry.has_object(ROLE, &role)
            && !account.usernames().is_empty()
            && model::seen(cx.observed, ROLE, &role).is_some()
    };
    (account.is_usable() || is_kept()).then(|| {
        own_roles::claim_personal(cx, &role, &account, end, desired);
        role.clone()
    })
}

fn report_fixed_access(governed: &Governed<'_>, desired: &mut Desired) {
    let fixed = governed.workflows.iter().flat_map(|dag| items(dag.object, FIXED_ACCESS));
    let roles: BTreeSet<&str> = fixed.filter_map(Right::parse).map(|(_, role)| role).collect();
    if !roles.is_empty() {
        let message = format!(
            "{} has rights on these DAGs, which stay because the Engine's own account holds that role",
            listing(roles, 3)
        );
        desired.findings.problem(Reason::Forbidden, PATH, message).help("take that account out of the role");
    }
}
