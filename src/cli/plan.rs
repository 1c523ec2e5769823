use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::hash::BuildHasher;
use std::io::{self, Write};

use anyhow::bail;
use jiff::Timestamp;
use serde::Serialize;

use super::Answer;
use super::diagnostic::Diagnostic;
use super::input::{EngineInput, Input};
use super::input_args::InputArgs;
use super::output::{self, BAD, DOUBTFUL, FAINT, Format, GOOD, STRONG, counted, paint, plain};
use super::remote::{Access, RemoteArgs};
use crate::api::{Key, Kind, RemainingAccess, Unmanaged};
use crate::grants::listing;
use crate::plan::{Change, Direction, Observed, unmanaged};
use crate::reconcile::Forecast;
use crate::review::DriftRow;

/// Show what the operator would change in the live engines. Nothing is written
///
/// With -f, the files are laid over the cluster's resources as kubectl apply would lay them, so that what they no
/// longer grant shows as revoked. The exit code is 1 if a resource has a problem.
#[derive(clap::Args)]
#[expect(clippy::struct_excessive_bools, reason = "each is a flag")]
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
    /// Exit with 1 if the engine has role holders, keys or open workflows that no resource names, and with 2 if it
    /// shows none and could not all be read
    #[arg(long)]
    fail_on_unmanaged: bool,
    #[command(flatten)]
    remote: RemoteArgs,
    /// How to print the plan
    #[arg(short, long, value_enum, default_value_t)]
    output: Format,
}

#[derive(Serialize)]
struct Output<'a> {
    diagnostics: &'a [Diagnostic],
    engines: &'a [EnginePlan],
}

#[derive(Serialize)]
pub struct EnginePlan {
    engine: String,
    /// The writes to the engine, in the order in which the operator makes them.
    changes: Vec<Change>,
    /// Differences that the operator reports, and does not write.
    held: Vec<Held>,
    unverifiable: Vec<DriftRow>,
    /// What the plan needed and could not read.
    unreadable: Vec<String>,
    /// The ways in that revocations leave.
    #[serde(rename = "remainingAccess")]
    remaining_access: Vec<Remaining>,
    /// What no resource will name once the changes are made.
    unmanaged: Unmanaged,
    warnings: Vec<String>,
}

#[derive(Serialize)]
struct Remaining {
    resource: Key,
    #[serde(flatten)]
    revoked: RemainingAccess,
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
        Format::Json => output::print_json(&Output { diagnostics: &input.diagnostics, engines: &plans })?,
        Format::Text => output::stream(|out| {
            for (i, plan) in plans.iter().enumerate() {
                write!(out, "{}", if i == 0 { "" } else { "\n" })?;
                plan.describe(out)?;
            }
            errors.iter().try_for_each(|error| writeln!(out, "\n{}", error.render().trim_end_matches('\n')))
        })?,
    }
    if matches!(args.output, Format::Text) {
        note_warnings(&input.diagnostics);
    }
    if let Some(plan) = plans.iter().find(|plan| !plan.unreadable.is_empty()) {
        bail!("the plan for Engine {} is incomplete: cannot read {}", plan.engine, listing(&plan.unreadable, 3));
    }
    let may_hide_some = |plan: &&EnginePlan| plan.unmanaged.count == 0 && !plan.unmanaged.unseen.is_empty();
    if let Some(plan) = plans.iter().find(may_hide_some).filter(|_| args.fail_on_unmanaged) {
        bail!("Engine {} may have unmanaged access: {}", plan.engine, listing(&plan.unmanaged.unseen, 3));
    }
    let fails = |plan: &EnginePlan| {
        args.exit_code && plan.differences() > 0 || args.fail_on_unmanaged && plan.unmanaged.count > 0
    };
    Ok((errors.is_empty() && !plans.iter().any(fails)).into())
}

/// Many resources can have the same warning, so each is told once.
fn note_warnings(diagnostics: &[Diagnostic]) {
    const SHOWN: usize = 20;
    let mut resources = BTreeMap::<&str, BTreeSet<&Key>>::new();
    for warning in diagnostics.iter().filter(|it| !it.is_error()) {
        resources.entry(&warning.message).or_default().extend(&warning.resource);
    }
    for (message, resources) in resources.iter().take(SHOWN) {
        output::note(&format!("warning: {}: {message}", listing(resources, 3)));
    }
    if resources.len() > SHOWN {
        output::note(&format!("warning: {} more, which -o json lists", resources.len() - SHOWN));
    }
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
        let engine_input = input.engine_input(Some(engine))?;
        let mut remote = access.connect(engine_input).await?;
        remote.scan(engine_input).await?;
        let forecast = remote.forecast(engine_input, args.input.now()).await?;
        let mut plan = EnginePlan::new(engine_input, &forecast, &remote.observed);
        if !remote.uses_engines_secret && engine_input.catalog.exclusive_roles().next().is_some() {
            plan.warnings.push(format!(
                "this plan takes {} for the operator's own identity, which an exclusive Role spares; if the operator has \
                 other credentials, it spares those instead",
                remote.credentials
            ));
        }
        plan.find_unmanaged(engine_input, remote.observed, args.input.now());
        plans.push(plan);
        forecast.plan.outcomes.into_iter().for_each(|(key, outcome)| input.report(&key, outcome.desired.findings));
    }
    Ok((input, plans))
}

impl EnginePlan {
    pub fn new(engine_input: &EngineInput, Forecast { plan, held }: &Forecast, observed: &Observed) -> Self {
        let mut held: Vec<Held> =
            held.iter().map(|(hold, change)| Held { why: hold.name(), change: change.clone() }).collect();
        held.sort_by(|a, b| a.change.description.cmp(&b.change.description));
        let unverifiable = plan.outcomes.iter().flat_map(|(key, outcome)| {
            outcome.unverifiable.iter().map(|item| DriftRow { resource: key.clone(), item: item.clone() })
        });
        let unverifiable = unverifiable.collect();
        let unknown = plan.unknown();
        let targets = unknown.targets.iter().map(|target| {
            let cause = observed.why_unreadable(target).unwrap_or("the engine does not show it");
            format!("{} ({cause})", observed.describe(target))
        });
        let postponed = plan.outcomes.iter().filter(|(_, outcome)| outcome.makes_room).map(|(key, _)| {
            format!("{key} is too large to revoke and grant at once: its new grants follow, and are not shown")
        });
        let remaining = plan.outcomes.iter().flat_map(|(key, outcome)| {
            outcome.remaining_access.iter().map(|revoked| Remaining { resource: key.clone(), revoked: revoked.clone() })
        });
        // Within one step the order is free, and people look for an object by its name.
        let mut changes = plan.changes.clone();
        for step in changes.chunk_by_mut(|a, b| a.step == b.step && a.target.kind == b.target.kind) {
            step.sort_by(|a, b| a.description.cmp(&b.description));
        }
        Self {
            engine: engine_input.name.clone(),
            changes,
            remaining_access: remaining.collect(),
            unmanaged: Unmanaged::default(),
            held,
            unverifiable,
            unreadable: targets.chain(unknown.names.iter().map(|(kind, name)| format!("{kind} {name}"))).collect(),
            warnings: observed.warnings.iter().cloned().chain(postponed).collect(),
        }
    }

    fn find_unmanaged(&mut self, engine_input: &EngineInput, mut observed: Observed, now: Timestamp) {
        let is_workflow = |change: &&Change| engine_input.product.rules.support().is_workflow(&change.target.kind);
        // A workflow that stays governed is not listed, whatever is written to it.
        let matters = |change: &&Change| !is_workflow(change) || change.direction == Direction::Narrows;
        self.changes.iter().filter(matters).for_each(|change| observed.apply(change));
        let planner = engine_input.planner(&observed, now);
        self.unmanaged = unmanaged(planner.cx, planner.engine);
    }

    pub fn differences(&self) -> usize {
        self.changes.len() + self.held.len()
    }

    fn describe(&self, out: &mut dyn Write) -> io::Result<()> {
        let mut tally =
            vec![if self.changes.is_empty() { "no changes".to_owned() } else { counted(self.changes.len(), "change") }];
        tally.extend(
            (!self.held.is_empty()).then(|| format!("{} not enforced", counted(self.held.len(), "difference"))),
        );
        tally.extend((!self.unverifiable.is_empty()).then(|| counted(self.unverifiable.len(), "unverifiable setting")));
        tally.extend((self.unmanaged.count > 0).then(|| format!("{} unmanaged", self.unmanaged.count)));
        writeln!(out, "{}", paint(STRONG, format!("Engine {}: {}", self.engine, tally.join(", "))))?;
        let mut shown = ShownLists::default();
        for change in &self.changes {
            let direction = match change.direction {
                Direction::Narrows => paint(GOOD, "narrows"),
                Direction::Replaces => paint(DOUBTFUL, "replaces"),
                Direction::Widens => paint(BAD, "widens"),
            };
            shown.describe(change, &direction, out)?;
        }
        for Held { why, change } in &self.held {
            shown.describe(change, &paint(FAINT, format!("not written ({why})")), out)?;
        }
        for DriftRow { resource, item } in &self.unverifiable {
            let what = format!("{}: {} should be {}, for {resource}", item.target, item.field, item.desired);
            writeln!(out, "{} {}", paint(FAINT, "unverifiable"), plain(what))?;
        }
        self.describe_access_outside_git(out)?;
        self.warnings.iter().try_for_each(|warning| writeln!(out, "{}: {}", paint(DOUBTFUL, "warning"), plain(warning)))
    }

    fn describe_access_outside_git(&self, out: &mut dyn Write) -> io::Result<()> {
        const UNMANAGED_SHOWN: usize = 50;
        for Remaining { resource, revoked } in &self.remaining_access {
            let lead = paint(DOUBTFUL, "access remains");
            writeln!(out, "{lead} {}", plain(format!("after {resource} revokes {}", revoked.value)))?;
            revoked.all_ways_in().try_for_each(|way_in| writeln!(out, "  {}", plain(way_in)))?;
        }
        let Unmanaged { items, unseen, caveats, .. } = &self.unmanaged;
        for item in items.iter().take(UNMANAGED_SHOWN) {
            writeln!(out, "{} {}", paint(DOUBTFUL, "unmanaged"), plain(item))?;
        }
        if items.len() > UNMANAGED_SHOWN {
            writeln!(
                out,
                "{} {} more, which -o json lists",
                paint(DOUBTFUL, "unmanaged"),
                items.len() - UNMANAGED_SHOWN
            )?;
        }
        let mut notes = unseen.iter().map(|gap| ("not seen", gap)).chain(caveats.iter().map(|it| ("caveat", it)));
        notes.try_for_each(|(lead, note)| writeln!(out, "{} {}", paint(FAINT, lead), plain(note)))
    }
}

/// The long lists that have been printed, by a hash of their values, each with the object that it was printed for.
#[derive(Default)]
struct ShownLists<'a>(HashMap<(char, u64), &'a Change>);

impl<'a> ShownLists<'a> {
    /// A long list that is the same for many objects is printed once.
    fn describe(&mut self, change: &'a Change, lead: &str, out: &mut dyn Write) -> io::Result<()> {
        const MAX_REPEATED: usize = 20;
        let values_of = |change: &'a Change, sign| -> Vec<&'a String> {
            if sign == '-' { change.removed().collect() } else { change.added().collect() }
        };
        let heading = format!("{}: {}, for {}", change.description, change.field, listing(&change.resources, 3));
        writeln!(out, "{lead} {}", plain(heading))?;
        for sign in ['-', '+'] {
            let values = values_of(change, sign);
            let hash = self.0.hasher().hash_one(&values);
            let first =
                if values.len() > MAX_REPEATED { *self.0.entry((sign, hash)).or_insert(change) } else { change };
            if !std::ptr::eq(first, change) && values_of(first, sign) == values {
                writeln!(out, "  {sign} the same {} as for {}", values.len(), plain(&first.description))?;
            } else {
                values.iter().try_for_each(|value| writeln!(out, "  {sign} {}", plain(value)))?;
            }
        }
        Ok(())
    }
}
