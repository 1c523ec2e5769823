use std::collections::{BTreeSet, HashSet};

use anyhow::bail;
use serde::Serialize;
use serde_json::json;

use super::Answer;
use super::diagnostic::Diagnostic;
use super::input::{Domain, Input, InputArgs};
use super::output::{self, BAD, DOUBTFUL, FAINT, Format, GOOD, STRONG, counted, paint, plain};
use super::remote::{Access, RemoteArgs};
use crate::api::{Key, Kind};
use crate::grants::{Entry, listing};
use crate::plan::{Change, Direction, Observed, Plan};
use crate::review::DriftRow;

/// Show what the operator would change in the live engines. Nothing is written
///
/// With -f, the files are laid over the cluster's resources as kubectl apply would lay them, so that what they no
/// longer grant shows as revoked. The exit code is 1 if a resource has a problem.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  flowgrant plan
  flowgrant plan -f access/ --prune --exit-code
  FLOWGRANT_API_KEY=... flowgrant plan -f access/ --no-cluster")]
pub struct Args {
    #[command(flatten)]
    input: InputArgs,
    /// Plan only this Engine [default: all that the files mention, or all in the cluster]
    #[arg(long)]
    engine: Option<String>,
    /// Plan to delete the resources of those Engines that are in the cluster and not in the files
    #[arg(long, requires = "files")]
    prune: bool,
    /// Leave the cluster out, although there is a kubeconfig
    #[arg(long, requires = "files", conflicts_with = "prune")]
    no_cluster: bool,
    /// Exit with 1 if the engine differs from the resources at all
    #[arg(long)]
    exit_code: bool,
    #[command(flatten)]
    remote: RemoteArgs,
    /// How to print the plan
    #[arg(short, long, value_enum, default_value_t)]
    output: Format,
}

#[derive(Serialize)]
pub struct EnginePlan {
    engine: String,
    /// In the order in which the operator makes them.
    changes: Vec<Change>,
    /// Differences that the operator reports, and does not write.
    held: Vec<Held>,
    unverifiable: Vec<DriftRow>,
    /// What the plan needed and could not read.
    unreadable: Vec<String>,
    warnings: Vec<String>,
}

#[derive(Serialize)]
struct Held {
    why: &'static str,
    #[serde(flatten)]
    change: Change,
}

pub(super) fn run(args: &Args) -> anyhow::Result<Answer> {
    let (input, plans) = super::block_on(make(args))?;
    let errors: Vec<&Diagnostic> = input.diagnostics.iter().filter(|it| it.is_error()).collect();
    match args.output {
        Format::Json => output::print_json(&json!({"engines": plans, "diagnostics": input.diagnostics}))?,
        Format::Text => {
            let parts = plans.iter().map(EnginePlan::describe).chain(errors.iter().map(|error| error.render()));
            output::print(&parts.collect::<Vec<_>>().join("\n"))?;
        }
    }
    if let Some(plan) = plans.iter().find(|plan| !plan.unreadable.is_empty()) {
        bail!("the plan for Engine {} is incomplete: cannot read {}", plan.engine, listing(&plan.unreadable, 3));
    }
    Ok((errors.is_empty() && !(args.exit_code && plans.iter().any(|plan| plan.differences() > 0))).into())
}

async fn make(args: &Args) -> anyhow::Result<(Input, Vec<EnginePlan>)> {
    let cluster = if args.no_cluster { None } else { args.remote.cluster(&args.input).await? };
    if cluster.is_none() && (args.input.files.is_empty() || args.prune) {
        bail!("there is no kubeconfig; to plan files without a cluster, use -f without --prune");
    }
    let mut input = args.input.load_over(cluster.as_ref(), args.prune).await?;
    input.require_readable()?;
    if cluster.is_none() {
        output::note("note: without a cluster there is no inventory, so Secrets and some revocations do not show");
    }
    let engines: BTreeSet<String> = input.chosen(args.engine.as_deref())?.iter().map(|it| it.name.clone()).collect();
    let (access, mut plans) = (Access { cluster, one_engine: engines.len() == 1 }, Vec::new());
    // What is wrong elsewhere in the cluster is not this plan's concern.
    let is_concerned = |key: &Key| key.kind == Kind::Engine && engines.contains(&key.name);
    input.diagnostics.retain(|it| it.file.is_some() || it.resource.as_ref().is_some_and(is_concerned));
    for engine in &engines {
        let domain = input.domain(Some(engine))?;
        let mut remote = access.connect(domain).await?;
        remote.scan(domain).await?;
        let plan = remote.forecast(domain, args.input.now()).await?;
        plans.push(EnginePlan::new(domain, &plan, &remote.observed));
        plan.outcomes.into_iter().for_each(|(key, outcome)| input.report(&key, outcome.intent.findings));
    }
    Ok((input, plans))
}

impl EnginePlan {
    pub fn new(domain: &Domain, plan: &Plan, observed: &Observed) -> Self {
        let written =
            plan.changes.iter().flat_map(|it| it.resources.iter().map(move |key| (key, &it.target, &it.field)));
        let written: HashSet<_> = written.collect();
        let (mut held, mut unverifiable) = (Vec::new(), Vec::new());
        for (key, outcome) in &plan.outcomes {
            let why = match domain.catalog.get(key) {
                Some(entry) if Entry::observes(entry) => "Observe",
                Some(entry) if entry.declared.controls.suspend => "Suspended",
                _ => "Blocked",
            };
            // A suspended resource may revoke what has expired, and still differ in the same field.
            let unwritten = outcome
                .drift
                .iter()
                .filter(|it| why == "Suspended" || !written.contains(&(key, &it.target, &it.field)));
            held.extend(unwritten.map(|change| Held { why, change: change.clone() }));
            unverifiable
                .extend(outcome.unverifiable.iter().map(|item| DriftRow { resource: key.clone(), item: item.clone() }));
        }
        let unknown = plan.unknown();
        let targets = unknown.targets.iter().map(|target| {
            let cause = observed.why_unreadable(target).unwrap_or("the engine does not show it");
            format!("{} ({cause})", observed.describe(target))
        });
        let postponed = plan.outcomes.iter().filter(|(_, outcome)| outcome.makes_room).map(|(key, _)| {
            format!("{key} is too large to revoke and grant at once: its new grants follow, and are not shown")
        });
        Self {
            engine: domain.name.clone(),
            changes: plan.changes.clone(),
            held,
            unverifiable,
            unreadable: targets.chain(unknown.names.iter().map(|(kind, name)| format!("{kind} {name}"))).collect(),
            warnings: observed.warnings.iter().cloned().chain(postponed).collect(),
        }
    }

    pub fn differences(&self) -> usize {
        self.changes.len() + self.held.len()
    }

    pub fn describe(&self) -> String {
        let mut tally =
            vec![if self.changes.is_empty() { "no changes".to_owned() } else { counted(self.changes.len(), "change") }];
        tally.extend(
            (!self.held.is_empty()).then(|| format!("{} not enforced", counted(self.held.len(), "difference"))),
        );
        tally.extend((!self.unverifiable.is_empty()).then(|| counted(self.unverifiable.len(), "unverifiable setting")));
        let mut lines = vec![paint(STRONG, format!("Engine {}: {}", self.engine, tally.join(", ")))];
        for change in &self.changes {
            let direction = match change.direction {
                Direction::Narrows => paint(GOOD, "narrows"),
                Direction::Replaces => paint(DOUBTFUL, "replaces"),
                Direction::Widens => paint(BAD, "widens"),
            };
            lines.extend(describe(change, &direction));
        }
        for Held { why, change } in &self.held {
            lines.extend(describe(change, &paint(FAINT, format!("not written ({why})"))));
        }
        lines.extend(self.unverifiable.iter().map(|DriftRow { resource, item }| {
            let what = format!("{}: {} should be {}, for {resource}", item.target, item.field, item.desired);
            format!("{} {}", paint(FAINT, "unverifiable"), plain(what))
        }));
        lines.extend(self.warnings.iter().map(|warning| format!("{}: {}", paint(DOUBTFUL, "warning"), plain(warning))));
        lines.join("\n") + "\n"
    }
}

fn describe(change: &Change, lead: &str) -> Vec<String> {
    let heading = format!("{}: {}, for {}", change.description, change.field, listing(&change.resources, 3));
    let removed = change.removed().map(|value| format!("  - {}", plain(value)));
    let added = change.added().map(|value| format!("  + {}", plain(value)));
    [format!("{lead} {}", plain(heading))].into_iter().chain(removed).chain(added).collect()
}
