//! All that an access review looks at, as data.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use serde::Serialize;

use super::escalation::{Escalation, escalations};
use super::matrix::Matrix;
use super::member_index::{MemberIndex, label};
use super::timeline::{self, Expiry, Start};
use super::{
    AccessReader, Ask, Listing, Live, Orphan, Reading, Unknown, Unseen, anyone, gaps_in_workflows, workflow_kinds,
};
use crate::api::{ConsentState, ConsentStatus, DriftItem, IncludeKind, Key, Kind, SubjectKind, Unmanaged, Verb};
use crate::grants::{Asker, SubjectId, View};
use crate::plan::Plan;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Report {
    pub engine: String,
    pub product: &'static str,
    pub at: Timestamp,
    pub live: bool,
    #[serde(flatten)]
    pub unseen: Unseen,
    pub matrix: Matrix,
    pub roles: RoleGraph,
    /// How the engine differs from the resources. `None` if neither the engine nor the cluster was asked.
    pub drift: Option<Vec<DriftRow>>,
    /// The access that no resource names. `None` if the engine was not asked, and its Engine's status has no list.
    pub unmanaged: Option<Unmanaged>,
    pub consent_gaps: Vec<ConsentGap>,
    pub starts: Vec<Start>,
    pub expiries: Vec<Expiry>,
    pub escalations: Vec<Escalation>,
    /// `None` unless the engine was asked, and shows who has left.
    pub orphans: Option<Vec<Orphan>>,
}

#[derive(Clone, Debug, Serialize)]
pub struct DriftRow {
    pub resource: Key,
    #[serde(flatten)]
    pub item: DriftItem,
}

#[derive(Serialize)]
pub struct ConsentGap {
    resource: Key,
    #[serde(flatten)]
    status: ConsentStatus,
    message: String,
}

/// An edge says that whoever holds its first node holds its second.
#[derive(Default, Serialize)]
pub struct RoleGraph {
    nodes: Vec<Node>,
    edges: BTreeSet<(usize, usize)>,
    #[serde(skip)]
    positions: BTreeMap<SubjectId, usize>,
}

#[derive(Serialize)]
struct Node {
    kind: SubjectKind,
    name: String,
    /// The users and service users that it names itself.
    members: Vec<String>,
    permissions: Vec<String>,
    /// Whether it takes the place of its holders' other role for a while.
    temporary: bool,
}

impl Report {
    /// `plan` is of every resource: against the engine if `live` is given, else against an assumed one.
    pub fn new(
        engine: &str,
        view: View<'_>,
        access_reader: &dyn AccessReader,
        plan: &Plan,
        live: Option<&Live<'_>>,
    ) -> Self {
        let named = MemberIndex::subjects_of(&[view.catalog]);
        let member_index =
            MemberIndex::new(view, if let Some(live) = live { live_subjects(view, live, named) } else { named });
        let matrix = Matrix::new(&member_index, live);
        let (starts, expiries) = timeline::upcoming(view);
        let orphans = live.and_then(|live| access_reader.orphans(Reading::of(live.observed)));
        let (orphans, gaps_in_orphans) = orphans.map(Listing::into_parts).unzip();
        let mut unseen = match live {
            Some(live) => unseen_live(view, live, &matrix, plan),
            None => Unseen::by_resources(view, access_reader),
        };
        unseen.gaps.extend(gaps_in_orphans.into_iter().flatten());
        let drift = plan.outcomes.iter().flat_map(|(key, outcome)| {
            let items = outcome.drift.iter().map(crate::plan::Change::as_drift).chain(outcome.unverifiable.clone());
            items.map(|item| DriftRow { resource: key.clone(), item })
        });
        let verdicts = plan.outcomes.iter().filter_map(|(key, outcome)| Some((key, outcome.desired.consent.clone()?)));
        let gaps = verdicts.filter(|(_, verdict)| verdict.status.state != ConsentState::Granted);
        Self {
            engine: engine.to_owned(),
            product: view.catalog.rules().support().product,
            at: view.now,
            live: live.is_some(),
            unseen,
            matrix,
            roles: RoleGraph::of(view),
            drift: live.map(|_| drift.collect()),
            unmanaged: None,
            consent_gaps: gaps
                .map(|(key, verdict)| ConsentGap {
                    resource: key.clone(),
                    status: verdict.status,
                    message: verdict.message,
                })
                .collect(),
            starts,
            expiries,
            escalations: escalations(&member_index, access_reader),
            orphans,
        }
    }
}

/// Everyone who may have access by the engine's word or by the resources'.
fn live_subjects(view: View<'_>, live: &Live<'_>, named: Vec<Asker>) -> Vec<Asker> {
    let mut workflows = workflow_kinds(view.catalog.rules().support()).flat_map(|kind| live.observed.all(kind));
    let is_public = workflows.any(|(target, _)| {
        Verb::ALL.into_iter().any(|verb| live.for_anyone(Ask::Workflow(verb, &target)).is_some_and(|it| it.allowed))
    });
    is_public.then(anyone).into_iter().chain(live.everyone(view, named)).collect()
}

fn unseen_live(view: View<'_>, live: &Live<'_>, matrix: &Matrix, plan: &Plan) -> Unseen {
    let mut unseen = live.unseen();
    unseen.gaps.extend(gaps_in_workflows(live.observed, view.catalog.rules().support()));
    unseen.gaps.extend(matrix.gaps.iter().cloned());
    let unread = plan.unknown().targets.into_iter().map(|target| live.observed.describe(&target));
    unseen.gaps.extend(unread.map(|object| Unknown::because(format!("the drift of the {object} is not known"))));
    unseen
}

impl RoleGraph {
    fn of(view: View<'_>) -> Self {
        let mut graph = Self::default();
        for entry in view.catalog.entries_of(Kind::Role) {
            let (key, Some(role)) = (&entry.declared.key, entry.role()) else { continue };
            let node = graph.node(SubjectId::of_role(key));
            graph.nodes[node].temporary = role.is_temporary();
            for rule in &role.rules {
                let lead = if rule.denies() { "Deny " } else { "" };
                graph.nodes[node].permissions.extend(rule.permissions.iter().map(|name| format!("{lead}{name}")));
            }
            for include in &role.includes {
                let included = graph.node(match include.kind {
                    IncludeKind::Role => SubjectId::of_role(&key.role(include.namespace.as_deref(), &include.name)),
                    IncludeKind::BuiltinRole => SubjectId::new(SubjectKind::BuiltinRole, &include.name),
                });
                graph.edges.insert((node, included));
            }
            for subject in role.subjects.iter().filter(|subject| view.is_live(subject.span())) {
                let subject = SubjectId::named_by(key, subject);
                if matches!(subject.kind, SubjectKind::User | SubjectKind::ServiceUser) {
                    graph.nodes[node].members.push(label(&subject));
                } else {
                    let holder = graph.node(subject);
                    graph.edges.insert((holder, node));
                }
            }
        }
        graph
    }

    fn node(&mut self, subject: SubjectId) -> usize {
        *self.positions.entry(subject).or_insert_with_key(|SubjectId { kind, name }| {
            self.nodes.push(Node {
                kind: *kind,
                name: name.clone(),
                members: Vec::new(),
                permissions: Vec::new(),
                temporary: false,
            });
            self.nodes.len() - 1
        })
    }
}
