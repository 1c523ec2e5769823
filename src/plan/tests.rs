//! The planner, on an engine made of groups and lists.

use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;
use crate::api::{EngineSpec, Key, Kind, Ownership, Reason, SubjectKind, Verb, WORKFLOW};
use crate::grants::testing::{at, key, seeded, trusting};
use crate::grants::{Catalog, Decision, Entry, Holdings, ResolvedPolicy, ResolvedRole, Rules, Support, View};

/// A built-in role is a group that others add to as well. A workflow lists users and groups.
struct Groups;

impl Rules for Groups {
    fn support(&self) -> &'static Support {
        const KINDS: &[SubjectKind] = &[SubjectKind::User, SubjectKind::BuiltinRole, SubjectKind::Role];
        &Support { writes: true, role_subjects: KINDS, access: KINDS, verbs: &[Verb::Run], ..Support::NOTHING }
    }

    fn instead_of(&self, _: &str) -> &'static str {
        ""
    }

    fn urls<'a>(&self, _: &'a EngineSpec) -> Vec<(&'static str, &'a str)> {
        Vec::new()
    }

    fn may(&self, _: View<'_>, _: &Holdings<'_>, _: Verb, _: &str, _: Option<&ResolvedPolicy<'_>>) -> Decision {
        Decision::no("not asked")
    }
}

impl Translate for Groups {
    fn role(&self, _: Context<'_>, role: &ResolvedRole<'_>, desired: &mut Desired) {
        let members = role.audience.iter().map(|(subject, reach)| (subject.name.clone(), reach.expires_at));
        let groups = role.closure.builtin_roles.iter().map(ToString::to_string);
        desired.claim(Claim::on_each("group", groups, "list", Ownership::Shared).values(members));
    }

    fn is_within_limits(&self, cx: Context<'_>, holder: &Entry, grant: StoredGrant<'_>) -> bool {
        let tenancy = cx.view.catalog.tenancy(&holder.declared.key);
        grant.target.kind == WORKFLOW || tenancy.allows_builtin_role(&grant.target.id)
    }

    fn policy(&self, _: Context<'_>, governed: &Governed<'_>, desired: &mut Desired) {
        let Some(access) = &governed.policy.access else { return };
        let entries = access.iter().map(|(subject, verbs)| (subject.name.clone(), verbs[&Verb::Run].expires_at));
        let ids = governed.workflows.iter().map(|workflow| workflow.target.id.clone());
        desired.claim(Claim::on_each(WORKFLOW, ids, "list", Ownership::Whole).values(entries));
    }
}

struct World {
    catalog: Catalog,
    target_index: TargetIndex,
    observed: Observed,
    second: i64,
    unsettled: bool,
}

fn target(id: &str) -> Target {
    Target::new(if id.starts_with('g') { "group" } else { WORKFLOW }, id)
}

impl World {
    fn new() -> Self {
        let mut observed = Observed::default();
        observed.mark_listed("group");
        observed.mark_listed(WORKFLOW);
        let mut world = Self {
            catalog: trusting(&Groups),
            target_index: TargetIndex::default(),
            observed,
            second: 0,
            unsettled: false,
        };
        for id in ["w0", "w1", "g0", "g1"] {
            world.set(id, &[]);
        }
        world
    }

    fn set(&mut self, id: &str, list: &[&str]) {
        self.observed.insert(target(id), Object::named(id).with("list", list.iter().copied()));
    }

    fn list(&self, id: &str) -> Vec<&str> {
        self.observed.field(&target(id), "list").unwrap().iter().map(String::as_str).collect()
    }

    /// Plans `scope`, and saves the intent.
    fn plan_only(&mut self, scope: &BTreeSet<Key>) -> Plan {
        let affected = self.catalog.admit();
        let planner = Planner {
            cx: Context { view: View::of(&self.catalog, at(self.second)), observed: &self.observed },
            engine: &Groups,
        };
        for key in &affected {
            planner.index(key, &mut self.target_index);
        }
        let plan = planner.plan(
            scope,
            &mut self.target_index,
            InFlight { is_unsettled: &|_| self.unsettled, ..InFlight::NOTHING },
        );
        for (key, outcome) in &plan.outcomes {
            self.catalog.remember(key, outcome.planned());
        }
        plan
    }

    fn plan(&mut self) -> Plan {
        self.plan_only(&self.catalog.keys())
    }

    fn apply(&mut self, change: &Change) {
        assert_eq!(self.observed.field(&change.target, &change.field), Some(&change.before));
        let name = self.observed.get(&change.target).found().unwrap().name.clone();
        self.observed.insert(change.target.clone(), Object::named(name).with("list", &change.after));
    }

    fn converge(&mut self) -> BTreeMap<Key, Outcome> {
        self.plan().changes.iter().for_each(|change| self.apply(change));
        let plan = self.plan();
        assert_eq!(plan.changes, [], "one round is enough");
        plan.outcomes
    }

    /// Who may run which workflow.
    fn access(&self) -> BTreeSet<(String, &'static str)> {
        let users = |id| {
            self.list(id)
                .into_iter()
                .flat_map(|entry| if entry.starts_with('g') { self.list(entry) } else { vec![entry] })
        };
        ["w0", "w1"].into_iter().flat_map(|id| users(id).map(move |user| (user.to_owned(), id))).collect()
    }

    fn role(&mut self, name: &str, group: &str, members: &[&str], more: Value) -> Key {
        let subjects: Vec<Value> = members.iter().map(|member| subject(member)).collect();
        self.declare(Kind::Role, name, json!({"includes": [subject(group)], "subjects": subjects}), more)
    }

    fn policy(&mut self, name: &str, workflow: &str, entries: &[&str], more: Value) -> Key {
        let mut access: Vec<Value> = entries.iter().map(|entry| subject(entry)).collect();
        for entry in &mut access {
            entry["verbs"] = json!(["run"]);
        }
        self.declare(Kind::WorkflowPolicy, name, json!({"workflows": [{"name": workflow}], "access": access}), more)
    }

    fn declare(&mut self, kind: Kind, name: &str, mut spec: Value, more: Value) -> Key {
        if let (Some(fields), Value::Object(more)) = (spec.as_object_mut(), more) {
            fields.extend(more);
        }
        self.catalog.declare(kind, name, spec)
    }

    fn inventory(&self, key: &Key) -> Vec<&str> {
        self.catalog
            .get(key)
            .unwrap()
            .saved
            .inventory
            .iter()
            .flat_map(|item| &item.grants)
            .map(|grant| grant.value.as_str())
            .collect()
    }
}

/// `alice`, or `alice<10` until second 10. Groups start with g, Roles with r.
fn subject(text: &str) -> Value {
    let (name, expiry) =
        text.split_once('<').map_or((text, None), |(name, second)| (name, Some(at(second.parse().unwrap()))));
    let kind = [('g', "BuiltinRole"), ('r', "Role")]
        .into_iter()
        .find(|(initial, _)| name.starts_with(*initial))
        .map_or("User", |(_, kind)| kind);
    crate::api::compact(&json!({"kind": kind, "name": name, "expiresAt": expiry}))
}

fn reasons(outcome: &Outcome) -> Vec<Reason> {
    outcome.desired.findings.problems.iter().map(|problem| problem.reason).collect()
}

#[test]
fn a_plan_among_others_splits_the_change_that_alone_would_be_one_write() {
    let mut world = World::new();
    world.role("r", "g0", &["ann"], json!({}));
    world.converge();
    world.role("r", "g0", &["bob"], json!({}));
    let mut plan = world.plan();
    let steps = |plan: &Plan| plan.changes.iter().map(|it| (it.direction, it.after.len())).collect::<Vec<_>>();
    assert_eq!(steps(&plan), [(Direction::Replaces, 1)]);
    let cx = Context { view: View::of(&world.catalog, at(0)), observed: &world.observed };
    Planner { cx, engine: &Groups }.split_replacements(&mut plan);
    assert_eq!(steps(&plan), [(Direction::Narrows, 0), (Direction::Widens, 1)]);
}

#[test]
fn an_inventory_that_cannot_hold_both_the_old_and_the_new_grants_loses_the_old_first() {
    let mut world = World::new();
    let ids = |side: &str| (0..200).map(|number| format!("{side}{number:01000}")).collect::<Vec<_>>();
    for id in [ids("a"), ids("b")].concat() {
        world.set(&id, &[]);
    }
    world.policy("p", "a*", &["ann"], json!({}));
    world.converge();
    let policy = world.policy("p", "b*", &["ann"], json!({}));
    for (direction, makes_room) in [(Direction::Narrows, true), (Direction::Widens, false)] {
        let plan = world.plan();
        let outcome = &plan.outcomes[&policy];
        assert!(crate::api::json_size(&(&outcome.inventory, &outcome.desired.matched)) < oversize::MAX_INVENTORY_BYTES);
        assert_eq!((outcome.makes_room, plan.changes.len()), (makes_room, 200));
        assert!(plan.changes.iter().all(|change| change.direction == direction));
        plan.changes.iter().for_each(|change| world.apply(change));
    }
    assert_eq!(world.plan().changes, []);
}

#[test]
fn a_shared_grant_goes_only_when_nobody_wants_it_and_what_others_granted_stays() {
    let mut world = World::new();
    world.set("g0", &["outsider"]);
    let first = world.role("r1", "g0", &["alice", "bob"], json!({}));
    let second = world.role("r2", "g0", &["alice"], json!({}));
    world.converge();

    world.catalog.begin_deleting(&first);
    let plan = world.plan_only(&BTreeSet::from([first.clone()]));
    world.apply(&plan.changes[0]);
    assert_eq!(world.list("g0"), ["alice", "outsider"]);
    world.catalog.begin_deleting(&second);
    world.converge();
    assert_eq!(world.list("g0"), ["outsider"]);
    assert_eq!([world.inventory(&first).len(), world.inventory(&second).len()], [0, 0]);
}

#[test]
fn a_resource_outside_the_plan_causes_no_write() {
    let mut world = World::new();
    let planned = world.role("r1", "g0", &["alice"], json!({}));
    world.role("r2", "g0", &["bob"], json!({}));
    assert_eq!(world.plan_only(&BTreeSet::from([planned])).changes[0].after, values(["alice"]));
}

#[test]
fn a_grant_stays_in_one_inventory_until_another_has_it() {
    let mut world = World::new();
    let giver = world.role("r1", "g0", &["alice"], json!({}));
    world.converge();
    world.role("r1", "g0", &[], json!({}));
    let heir = world.role("r2", "g0", &["alice"], json!({}));
    assert_eq!(world.plan_only(&BTreeSet::from([giver.clone()])).changes, []);
    assert_eq!(world.inventory(&giver), ["alice"]);

    world.plan_only(&BTreeSet::from([heir.clone()]));
    world.plan();
    assert_eq!(world.inventory(&giver), [""; 0]);
    assert_eq!(world.inventory(&heir), ["alice"]);
}

#[test]
fn the_inventory_has_a_grant_from_before_it_is_made_until_it_is_seen_gone() {
    let mut world = World::new();
    let role = world.role("r", "g0", &["alice"], json!({}));
    let late = world.plan().changes.remove(0);
    assert_eq!(world.inventory(&role), ["alice"]);

    world.role("r", "g0", &[], json!({}));
    world.unsettled = true;
    assert!(world.plan().outcomes[&role].revoking, "the write may still land");
    world.apply(&late);
    world.unsettled = false;
    let revocation = world.plan().changes.remove(0);
    assert_eq!(world.inventory(&role), ["alice"]);
    world.apply(&revocation);
    world.plan();
    assert_eq!(world.inventory(&role), [""; 0]);
}

#[test]
fn what_is_unknown_is_neither_written_nor_forgotten() {
    let mut world = World::new();
    let policy = world.policy("p", "w*", &["alice"], json!({}));
    world.converge();
    world.observed.mark_unreadable(target("w0"), "timeout");
    world.policy("p", "w*", &["bob"], json!({}));
    let outcomes = world.converge();
    assert_eq!(world.list("w1"), ["bob"], "one failing target blocks no other");
    assert_eq!(outcomes[&policy].desired.unknown.targets, BTreeSet::from([target("w0")]));
    assert_eq!(world.inventory(&policy), ["alice", "bob"]);
}

#[test]
fn a_whole_list_settles_what_was_unreadable() {
    let (mut observed, mut list) = (Observed::default(), Observed::default());
    observed.mark_unreadable(target("w0"), "timeout");
    list.mark_listed(WORKFLOW);
    observed.merge(list);
    assert!(matches!(observed.get(&target("w0")), Lookup::Absent));
}

#[test]
fn grants_expire_on_time_while_the_spec_is_invalid_or_suspended() {
    for (edit, corrects) in
        [(json!({"visibility": "Owner"}), true), (json!({"access": "broken"}), true), (json!({"suspend": true}), false)]
    {
        let mut world = World::new();
        world.policy("p", "w0", &["alice", "dana<10"], json!({}));
        world.converge();
        let policy = world.policy("p", "w0", &["eve"], edit);
        world.set("w0", &["alice", "dana", "intruder"]);
        world.second = 9;
        assert_eq!(world.converge()[&policy].desired.next_expiry, Some(at(10)));
        assert!(world.list("w0").contains(&"dana"));
        world.second = 10;
        world.converge();
        assert_eq!(world.list("w0"), if corrects { vec!["alice"] } else { vec!["alice", "intruder"] });
    }
}

#[test]
fn suspending_does_not_escape_the_limits_or_deletion() {
    let mut world = World::new();
    world.role("r", "g0", &["alice"], json!({}));
    world.policy("p", "w0", &["alice"], json!({}));
    world.policy("q", "w1", &["alice"], json!({}));
    world.converge();
    world.role("r", "g0", &["alice"], json!({"suspend": true}));
    world.policy("p", "w0", &["alice"], json!({"suspend": true}));
    let allowed = world.policy("q", "w1", &["alice"], json!({"suspend": true}));
    let tenants = serde_json::from_value(json!([{"namespaces": ["ns"], "limits": {"workflows": ["w1"]}}])).unwrap();
    world.catalog.set_engine(EngineSpec { tenants, ..world.catalog.engine().clone() });
    world.converge();
    assert_eq!(["g0", "w0", "w1"].map(|id| world.list(id)), [vec![], vec![], vec!["alice"]]);
    world.catalog.begin_deleting(&allowed);
    world.converge();
    assert_eq!(world.list("w1"), [""; 0]);
}

#[test]
fn observe_reports_the_change_that_enforce_makes() {
    let mut world = World::new();
    world.set("w0", &["intruder"]);
    let policy = world.policy("p", "w0", &["alice"], json!({"mode": "Observe"}));
    let observing = world.plan();
    assert_eq!((observing.changes.len(), world.inventory(&policy).len()), (0, 0));
    world.policy("p", "w0", &["alice"], json!({}));
    let drift: Vec<_> = observing.outcomes[&policy].drift.iter().map(Change::as_drift).collect();
    assert_eq!(world.plan().changes.iter().map(Change::as_drift).collect::<Vec<_>>(), drift);
}

#[test]
fn an_observed_role_grants_nothing_through_an_enforced_one_that_it_includes() {
    let mut world = World::new();
    world.role("r1", "g0", &["alice"], json!({}));
    let observed = world.role("r2", "r1", &["bob"], json!({"mode": "Observe"}));
    assert_eq!(world.converge()[&observed].drift.len(), 1);
    assert_eq!(world.list("g0"), ["alice"]);
}

#[test]
fn a_rename_does_not_escape_a_policy_until_its_selector_changes() {
    let mut world = World::new();
    world.policy("p", "w0", &["alice"], json!({}));
    world.converge();
    world.observed.insert(target("w0"), Object::named("renamed").with("list", ["intruder"]));
    world.converge();
    assert_eq!(world.list("w0"), ["alice"]);
    world.policy("p", "w1", &["alice"], json!({}));
    world.converge();
    assert_eq!([world.list("w0"), world.list("w1")], [vec![], vec!["alice"]]);
}

#[test]
fn the_older_policy_keeps_a_workflow_and_the_newer_gets_it_after() {
    let mut world = World::new();
    let older = world.policy("z", "w0", &["alice"], json!({}));
    let newer = world.policy("a", "w*", &["bob"], json!({}));
    let outcomes = world.converge();
    assert_eq!([reasons(&outcomes[&older]), reasons(&outcomes[&newer])], [vec![], vec![Reason::Conflict]]);
    assert_eq!([world.list("w0"), world.list("w1")], [["alice"], ["bob"]]);
    world.catalog.begin_deleting(&older);
    assert_eq!(reasons(&world.converge()[&newer]), []);
    assert_eq!(world.list("w0"), ["bob"]);
}

#[test]
fn a_missing_role_admits_nobody_and_blocks_no_one_else() {
    let mut world = World::new();
    let policy = world.policy("p", "w0", &["alice", "r-late"], json!({}));
    assert_eq!(reasons(&world.converge()[&policy]), [Reason::ReferenceNotFound]);
    assert_eq!(world.list("w0"), ["alice"]);
    world.role("r-late", "g0", &["bob"], json!({}));
    assert_eq!(reasons(&world.converge()[&policy]), []);
    assert_eq!(world.list("w0"), ["alice", "bob"]);
}

#[test]
fn a_resource_too_large_for_its_status_is_refused_before_any_write() {
    let mut world = World::new();
    for i in 0..8000 {
        world.set(&format!("w{i:036}"), &[]);
    }
    world.policy("p", "w*", &["alice"], json!({}));
    let plan = world.plan();
    let outcome = &plan.outcomes[&key(Kind::WorkflowPolicy, "p")];
    assert_eq!(reasons(outcome), [Reason::Unsupported]);
    assert_eq!((plan.changes.len(), outcome.inventory.len(), outcome.desired.matched.len()), (0, 0, 0));
}

/// The members of two groups, and the lists of two workflows.
type State = [Vec<&'static str>; 4];

fn states() -> impl Strategy<Value = State> {
    let some = |of: &'static [&'static str]| prop::sample::subsequence(of, 0..=of.len());
    let (members, entries) = (&["alice", "bob", "carol"], &["alice", "bob", "g0", "g1"]);
    [some(members), some(members), some(entries), some(entries)]
}

/// Moves from one state to another, and says whether anyone had access on the way that neither gives.
fn leaks(old: &State, new: &State, reorder: fn(&mut Vec<Change>)) -> bool {
    let declare = |world: &mut World, state: &State| {
        for i in 0..2 {
            world.role(&format!("r{i}"), &format!("g{i}"), &state[i], json!({}));
            world.policy(&format!("p{i}"), &format!("w{i}"), &state[2 + i], json!({}));
        }
    };
    let mut world = World::new();
    declare(&mut world, old);
    world.converge();
    let before = world.access();
    declare(&mut world, new);
    let (mut changes, mut on_the_way) = (world.plan().changes, BTreeSet::new());
    reorder(&mut changes);
    for change in changes {
        world.observed.insert(change.target.clone(), Object::named(&change.target.id).with("list", &change.after));
        on_the_way.extend(world.access());
    }
    world.converge();
    assert_eq!(["g0", "g1", "w0", "w1"].map(|id| world.list(id)), *new);
    !on_the_way.is_subset(&(&before | &world.access()))
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn no_step_gives_access_that_neither_the_old_nor_the_new_state_gives(old in states(), new in states()) {
        prop_assert!(!leaks(&old, &new, |_| ()));
        prop_assert!(!leaks(&old, &new, |changes| changes.chunk_by_mut(|a, b| a.step == b.step).for_each(<[Change]>::reverse)), "a step has no order");
    }
}

#[test]
fn that_check_fails_when_grants_go_first() {
    let (old, new) = ([vec![], vec![], vec!["g0"], vec![]], [vec!["alice"], vec![], vec![], vec![]]);
    assert!(leaks(&old, &new, |changes| changes.reverse()));
}
