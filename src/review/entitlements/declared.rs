//! Every entry of the resources that gives a subject something, now or at a start that is still to come.
//!
//! A decision needs one chain, but whoever offboards someone needs every entry. So the view tells what the subject holds
//! at each time that matters, and the entries are then looked up by whom they name.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use jiff::Timestamp;

use super::{Declaration, Thing};
use crate::api::{IncludeKind, Key, RoleSpec, Rule, Selector, Span, Subject, SubjectKind, Verb, Visibility, WORKFLOW};
use crate::grants::{Asker, Entry, Findings, Holdings, Reach, SubjectId, View};
use crate::review::question::is_account;
use crate::review::unseen::why_unenforced;

/// An entry of a spec that names a subject.
struct Naming<'a> {
    entry: &'a Entry,
    kind: Thing,
    field: String,
    span: Span,
    verbs: &'a [Verb],
}

/// How the asker comes to stand for a subject.
#[derive(Default)]
struct Standing {
    through: Vec<String>,
    span: Span,
}

pub(super) fn list(view: View<'_>, asker: &Asker) -> Vec<Declaration> {
    let namings = namings(view);
    let mut found = Found { now: view.now, all: BTreeMap::new() };
    let mut times = BTreeSet::from([view.now]);
    while let Some(time) = times.pop_first() {
        let view = View::of(view.catalog, time);
        let holder = view.holdings(asker);
        for (subject, standing) in standings(&holder) {
            for naming in namings.get(&subject).into_iter().flatten() {
                times.extend(naming.span.starts_at.filter(|start| *start > time));
                if view.is_live(naming.span) {
                    found.add_named(view, &holder, naming, &standing);
                }
            }
        }
        for role in &holder.roles {
            found.add_contents(role.entry, role.spec, &standing_by(&role.reach));
        }
        found.add_open_workflows(view, &holder);
    }
    let mut all: Vec<Declaration> = found.all.into_values().flatten().collect();
    all.sort_by_key(|it| (it.starts_at.filter(|_| it.upcoming), it.kind, it.through.len()));
    all
}

fn namings(view: View<'_>) -> HashMap<SubjectId, Vec<Naming<'_>>> {
    let mut namings = HashMap::<SubjectId, Vec<Naming<'_>>>::new();
    for entry in view.catalog.entries() {
        let mut add = |subject: &Subject, kind, field: String, verbs| {
            let span = subject.span().within(Span::until(entry.grant().and_then(|grant| grant.expires_at)));
            let named = SubjectId::named_by(&entry.declared.key, subject);
            namings.entry(named).or_default().push(Naming { entry, kind, field, span, verbs });
        };
        for (i, subject) in entry.role().into_iter().flat_map(|role| &role.subjects).enumerate() {
            add(subject, Thing::Role, format!("spec.subjects[{i}]"), &[][..]);
        }
        if let Some(policy) = entry.policy() {
            for (i, access) in policy.access.iter().flatten().enumerate() {
                add(&access.subject(), Thing::Workflow, format!("spec.access[{i}]"), &access.verbs);
            }
            if let Some(owner) = &policy.owner {
                add(&owner.subject(), Thing::Owner, "spec.owner".to_owned(), &[]);
            }
            if let Some((kind, name)) = policy.run_as.as_ref().and_then(|it| it.kind.identity().zip(it.name.as_ref())) {
                add(&Subject::new(kind, name), Thing::Actor, "spec.runAs".to_owned(), &[]);
            }
        }
        if let Some(grant) = entry.grant() {
            let itself = Subject::new(SubjectKind::ServiceUser, &grant.service_user.name);
            add(&itself, Thing::Grant, "spec.serviceUser".to_owned(), &[]);
            for (i, subject) in grant.granted_to.iter().enumerate() {
                add(subject, Thing::Use, format!("spec.grantedTo[{i}]"), &[]);
            }
        }
    }
    namings
}

/// Every subject that stands for the holder: their names, groups, built-in roles and Roles.
fn standings(holder: &Holdings<'_>) -> Vec<(SubjectId, Standing)> {
    let identities = holder.identities.iter().map(|identity| {
        let reach = holder.builtin_roles.get(&identity.name).filter(|_| identity.kind == SubjectKind::BuiltinRole);
        let mut standing = reach.map(standing_by).unwrap_or_default();
        standing.through.extend((!is_account(identity)).then(|| identity.to_string()));
        (identity.clone(), standing)
    });
    let roles =
        holder.roles.iter().map(|role| (SubjectId::of_role(&role.entry.declared.key), standing_by(&role.reach)));
    identities.chain(roles).collect()
}

fn standing_by(reach: &Reach) -> Standing {
    Standing { through: reach.via.roles().into_iter().map(ToString::to_string).collect(), span: reach.span() }
}

struct Found {
    now: Timestamp,
    /// By resource and field. An entry has several if it reaches the subject for separate spans.
    all: BTreeMap<(Key, String), Vec<Declaration>>,
}

impl Found {
    fn declaration(&self, entry: &Entry, kind: Thing, field: String, through: &[String], span: Span) -> Declaration {
        let temporary = entry.is_temporary().then_some("temporary");
        let fallback = entry.is_fallback().then_some("unless another policy selects it");
        let selectors = entry.policy().into_iter().flat_map(|policy| &policy.workflows).map(Selector::label);
        Declaration {
            kind,
            names: selectors.chain(entry.grant().map(|grant| grant.service_user.name.clone())).collect(),
            verbs: Vec::new(),
            resource: entry.declared.key.clone(),
            field,
            through: through.to_vec(),
            starts_at: span.starts_at,
            expires_at: span.expires_at,
            upcoming: span.starts_at.is_some_and(|start| start > self.now),
            notes: [temporary, fallback, why_unenforced(entry)].into_iter().flatten().map(str::to_owned).collect(),
        }
    }

    /// Times come in order, so what lasts no longer than an earlier find is the same grant seen again.
    fn has(&self, new: &Declaration) -> bool {
        let mut known = self.all.get(&(new.resource.clone(), new.field.clone())).into_iter().flatten();
        let until = |it: &Declaration| it.expires_at.unwrap_or(Timestamp::MAX);
        known.any(|old| until(old) >= until(new) && new.verbs.iter().all(|verb| old.verbs.contains(verb)))
    }

    fn add(&mut self, new: Declaration) {
        if !self.has(&new) {
            self.all.entry((new.resource.clone(), new.field.clone())).or_default().push(new);
        }
    }

    fn add_named(&mut self, view: View<'_>, holder: &Holdings<'_>, naming: &Naming<'_>, standing: &Standing) {
        let Naming { entry, kind, field, span, verbs } = naming;
        let mut new = self.declaration(entry, *kind, field.clone(), &standing.through, standing.span.within(*span));
        new.verbs = verbs.to_vec();
        if !self.has(&new) && reaches(view, holder, naming) {
            new.names.extend((*kind == Thing::Role).then(|| SubjectId::of_role(&entry.declared.key).name));
            new.notes.extend(lacking(view, holder, entry, verbs));
            self.add(new);
        }
    }

    /// What a held Role includes and gives.
    fn add_contents(&mut self, entry: &Entry, role: &RoleSpec, Standing { through, span }: &Standing) {
        let mut add = |kind, field, names, notes: Vec<String>| {
            let mut new = Declaration { names, ..self.declaration(entry, kind, field, through, *span) };
            new.notes.extend(notes);
            self.add(new);
        };
        for (i, include) in role.includes.iter().enumerate() {
            let (kind, name) = match include.kind {
                IncludeKind::BuiltinRole => (Thing::BuiltinRole, include.name.clone()),
                IncludeKind::Role => {
                    let included = entry.declared.key.role(include.namespace.as_deref(), &include.name);
                    (Thing::Role, SubjectId::of_role(&included).name)
                }
            };
            add(kind, format!("spec.includes[{i}]"), vec![name], Vec::new());
        }
        for (i, rule) in role.rules.iter().enumerate() {
            let kind = if rule.denies() { Thing::Denied } else { Thing::Permissions };
            add(kind, format!("spec.rules[{i}]"), rule.permissions.clone(), terms(rule));
        }
        for (name, block) in role.blocks() {
            add(Thing::Settings, format!("spec.{name}"), vec![block.to_string()], Vec::new());
        }
    }

    /// What a policy that opens its workflows to the team adds to what the holder could do anyway.
    fn add_open_workflows(&mut self, view: View<'_>, holder: &Holdings<'_>) {
        let rules = view.catalog.rules();
        let is_open = |entry: &&Entry| entry.policy().is_some_and(|it| it.visibility == Some(Visibility::Team));
        for entry in view.catalog.entries().filter(is_open) {
            let Some(policy) = view.policy(&entry.declared.key, &mut Findings::default()) else { continue };
            let may = |verb, policy| rules.may(view, holder, verb, kind_of(entry), policy).allowed;
            let verbs: Vec<Verb> =
                Verb::ALL.into_iter().filter(|it| may(*it, Some(&policy)) && !may(*it, None)).collect();
            if !verbs.is_empty() {
                let span = Span { starts_at: Some(view.now).filter(|time| *time > self.now), expires_at: None };
                let mut new = self.declaration(entry, Thing::Workflow, "spec.visibility".to_owned(), &[], span);
                new.notes.push("open to the team, for as long as they have the general right".to_owned());
                self.add(Declaration { verbs, ..new });
            }
        }
    }
}

/// False where tenant limits or a conflict keep an entry from the holder.
fn reaches(view: View<'_>, holder: &Holdings<'_>, naming: &Naming<'_>) -> bool {
    let key = &naming.entry.declared.key;
    let policy = || view.policy(key, &mut Findings::default());
    match naming.kind {
        Thing::Role => holder.roles.iter().any(|role| role.as_subject && role.entry.declared.key == *key),
        Thing::Workflow => {
            policy().is_some_and(|policy| naming.verbs.iter().any(|verb| policy.granting(holder, *verb).is_some()))
        }
        Thing::Owner => policy().is_some_and(|policy| policy.owning(holder).is_some()),
        Thing::Use => view
            .grant(key, &mut Findings::default())
            .is_some_and(|grant| holder.identities.iter().any(|it| grant.granted_to.contains_key(it))),
        _ => true,
    }
}

/// Why a policy's entry is not enough by itself.
fn lacking(view: View<'_>, holder: &Holdings<'_>, entry: &Entry, verbs: &[Verb]) -> Option<String> {
    let policy = view.policy(&entry.declared.key, &mut Findings::default())?;
    let mut decisions =
        verbs.iter().map(|it| view.catalog.rules().may(view, holder, *it, kind_of(entry), Some(&policy)));
    decisions.find(|decision| !decision.allowed).map(|no| format!("needs more: {}", no.because.join("; ")))
}

fn kind_of(policy: &Entry) -> &'static str {
    policy.policy().and_then(|it| it.workflows.first()).map_or(WORKFLOW, Selector::object_kind)
}

fn terms(rule: &Rule) -> Vec<String> {
    let conditions =
        rule.conditions.iter().map(|it| format!("where {} {:?} {}", it.key, it.operator, it.values.join(", ")));
    conditions.chain(rule.depth.map(|depth| format!("at depth {depth:?}"))).collect()
}
