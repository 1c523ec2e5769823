//! All that an access review looks at, as data.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use serde::Serialize;

use super::escalation::{Escalation, escalations};
use super::matrix::Matrix;
use super::member_index::{MemberIndex, label};
use super::{AccessReader, Live};
use crate::api::{ConsentState, ConsentStatus, DriftItem, IncludeKind, Key, Kind, Subject, SubjectKind};
use crate::grants::{SubjectId, View, listing};
use crate::plan::Plan;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Report {
    pub engine: String,
    pub product: &'static str,
    pub at: Timestamp,
    pub live: bool,
    pub matrix: Matrix,
    pub roles: RoleGraph,
    /// How the engine differs from the resources. `None` if neither the engine nor the cluster was asked.
    pub drift: Option<Vec<DriftRow>>,
    pub consent_gaps: Vec<ConsentGap>,
    pub expiries: Vec<Expiry>,
    pub escalations: Vec<Escalation>,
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

#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Expiry {
    at: Timestamp,
    subject: String,
    loses: String,
    resource: Key,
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
            MemberIndex::new(view, if let Some(live) = live { live.everyone(view, named) } else { named });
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
            matrix: Matrix::new(&member_index, live),
            roles: RoleGraph::of(view),
            drift: live.map(|_| drift.collect()),
            consent_gaps: gaps
                .map(|(key, verdict)| ConsentGap {
                    resource: key.clone(),
                    status: verdict.status,
                    message: verdict.message,
                })
                .collect(),
            expiries: expiries(view),
            escalations: escalations(&member_index, access_reader),
        }
    }
}

/// The expiries still to come, soonest first.
fn expiries(view: View<'_>) -> Vec<Expiry> {
    let mut expiries = Vec::new();
    for entry in view.catalog.entries() {
        let key = &entry.declared.key;
        let mut note = |subject: &Subject, loses: &dyn Fn() -> String| {
            expiries.extend(subject.expires_at.filter(|at| *at > view.now).map(|at| Expiry {
                at,
                subject: label(&SubjectId::named_by(key, subject)),
                loses: loses(),
                resource: key.clone(),
            }));
        };
        for subject in entry.role().into_iter().flat_map(|role| &role.subjects) {
            note(subject, &|| format!("the Role {}", key.name));
        }
        if let Some(policy) = entry.policy() {
            let workflows = || listing(policy.workflows.iter().map(|selector| format!("{:?}", selector.label())), 3);
            for access in policy.access.iter().flatten() {
                note(&access.subject(), &|| format!("{} on {}", listing(&access.verbs, 10), workflows()));
            }
        }
        if let Some(grant) = entry.grant() {
            let name = grant.service_user.name.clone();
            grant.granted_to.iter().for_each(|subject| note(subject, &|| format!("use of {name}")));
            let itself = Subject { expires_at: grant.expires_at, ..Subject::new(SubjectKind::ServiceUser, name) };
            note(&itself, &|| "its grant".to_owned());
        }
    }
    expiries.sort();
    expiries
}

impl RoleGraph {
    fn of(view: View<'_>) -> Self {
        let mut graph = Self::default();
        for entry in view.catalog.entries_of(Kind::Role) {
            let (key, Some(role)) = (&entry.declared.key, entry.role()) else { continue };
            let node = graph.node(SubjectId::of_role(key));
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
            self.nodes.push(Node { kind: *kind, name: name.clone(), members: Vec::new(), permissions: Vec::new() });
            self.nodes.len() - 1
        })
    }
}
