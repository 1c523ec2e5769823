use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, anyhow, bail, ensure};
use jiff::Timestamp;
use serde::Serialize;
use serde_json::json;

use super::Answer;
use super::input::EngineInput;
use super::input_args::InputArgs;
use super::output::{self, DOUBTFUL, FAINT, Format, GOOD, STRONG, paint, plain};
use crate::api::{Key, Kind, WORKFLOW};
use crate::engines::PRODUCTS;
use crate::grants::{Entry, View, listing};
use crate::manifests;
use crate::review::{Definitions, next_start, settings};

const BYTE_ORDER_MARK: &str = "\u{feff}";

/// The examples in `--help`. The last names an engine that has no API to write with, whose settings are made by hand.
fn examples() -> String {
    let by_hand = PRODUCTS.iter().map(|product| product.rules.support()).find(|support| !support.writes);
    format!(
        "Examples:
  flowgrant render workflows/ -f access/
  flowgrant render workflows/ -f access/ --check
  flowgrant render -f access/ --engine {}",
        by_hand.map_or("NAME", |support| support.block)
    )
}

/// Write policies into workflow files, or print the settings to make by hand
///
/// Keep refuses API writes to a provisioned workflow, so its list must be in its file. Only the list is changed:
/// comments and layout stay. Without a path, each policy is printed in the engine's own terms, as Magpai needs.
#[derive(clap::Args)]
#[command(after_help = examples())]
pub struct Args {
    /// The workflows' files or folders
    #[arg(value_name = "WORKFLOWS")]
    paths: Vec<PathBuf>,
    /// Write nothing, and exit with 1 if a file is out of date
    #[arg(long, requires = "paths")]
    check: bool,
    /// The Engine whose policies to render, if there are several
    #[arg(long)]
    engine: Option<String>,
    #[command(flatten)]
    input: InputArgs,
    /// How to print the result
    #[arg(short, long, value_enum, default_value_t)]
    output: Format,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum State {
    Current,
    Stale,
    Updated,
    Ungoverned,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Rendered {
    file: String,
    workflow: String,
    policy: Option<Key>,
    state: State,
    /// When the file must be rendered again, since a grant in it lapses.
    expires_at: Option<Timestamp>,
    /// When it must be rendered again, since a grant starts.
    starts_at: Option<Timestamp>,
    #[serde(skip)]
    edit: Option<(PathBuf, String)>,
}

pub(super) fn run(args: &Args) -> anyhow::Result<Answer> {
    let (mut input, now) = (args.input.load()?, args.input.now());
    // A list with an entry missing, or from the wrong one of two policies, must not reach a file.
    input.check(now);
    input.require_readable()?;
    let engine_input = input.engine_input(args.engine.as_deref())?;
    if args.paths.is_empty() {
        print_settings(engine_input, now, args.output)?;
        return Ok(Answer::Yes);
    }
    let Some(definitions) = engine_input.product.access_reader.definitions() else {
        bail!(
            "{} loads no workflows from files; without a path, render prints the settings",
            engine_input.product.rules.support().product
        );
    };
    let mut files = Vec::new();
    for path in manifests::find(&args.paths)? {
        files.extend(
            render(engine_input, definitions, &path, now)
                .with_context(|| format!("cannot render {}", path.display()))?,
        );
    }
    let paths = || listing(args.paths.iter().map(|path| path.display()), 5);
    ensure!(!files.is_empty(), "no workflow files in {}", paths());
    ensure!(files.iter().any(|file| file.policy.is_some()), "no policy selects a workflow in {} by name", paths());
    // Write only after every file is rendered, so that one which fails leaves all of them as they were.
    for file in files.iter_mut().filter(|_| !args.check) {
        if let Some((path, text)) = file.edit.take() {
            replace(&path, &text).with_context(|| format!("cannot write {}", file.file))?;
            file.state = State::Updated;
        }
    }
    match args.output {
        Format::Json => output::print_json(&json!({"files": files}))?,
        Format::Text => output::print(&files.iter().map(describe).collect::<Vec<_>>().join("\n"))?,
    }
    Ok(files.iter().all(|file| file.state != State::Stale).into())
}

/// Renders one file. `None` if it does not define a workflow.
fn render(
    engine_input: &EngineInput,
    definitions: &dyn Definitions,
    path: &Path,
    now: Timestamp,
) -> anyhow::Result<Option<Rendered>> {
    let whole =
        String::from_utf8(manifests::read_bytes(std::fs::File::open(path)?)?).ok().context("it is not UTF-8")?;
    let (mark, text) = whole.split_at(if whole.starts_with(BYTE_ORDER_MARK) { BYTE_ORDER_MARK.len() } else { 0 });
    let Some(workflow) = definitions.name(text).map_err(|cause| anyhow!(cause))? else { return Ok(None) };
    // The engine makes up the id when it loads the file.
    let selecting = || engine_input.catalog.policies_selecting(WORKFLOW, "", &workflow, &[]);
    let is_fallback = selecting().all(Entry::is_fallback);
    let rivals = selecting().filter(|entry| entry.is_fallback() == is_fallback);
    let policies: BTreeSet<_> = rivals.map(|entry| entry.declared.seniority()).collect();
    let is_settled = policies.len() < 2 || policies.first().is_some_and(|(created, _)| *created < Timestamp::MAX);
    ensure!(is_settled, "{workflow:?} has several policies: {}", listing(policies.iter().map(|(_, key)| key), 5));
    let policy = engine_input.catalog.policy_of(WORKFLOW, "", &workflow, &[]).map(|entry| entry.declared.key.clone());
    let wanted = policy
        .as_ref()
        .map(|key| settings(View::of(&engine_input.catalog, now), engine_input.product.rules, key))
        .unwrap_or_default();
    let edited = definitions.write(text, &wanted).map_err(|cause| anyhow!(cause))?;
    let state = match policy {
        None => State::Ungoverned,
        Some(_) if edited == text => State::Current,
        Some(_) => State::Stale,
    };
    Ok(Some(Rendered {
        file: path.display().to_string(),
        expires_at: wanted.iter().filter_map(|setting| setting.expires_at).min(),
        starts_at: policy.as_ref().and_then(|key| next_start(View::of(&engine_input.catalog, now), key)),
        edit: (state == State::Stale).then(|| (path.to_owned(), format!("{mark}{edited}"))),
        workflow,
        policy,
        state,
    }))
}

/// Replaces a file's text atomically, following any symbolic link and keeping the file's permissions.
fn replace(path: &Path, text: &str) -> std::io::Result<()> {
    use std::io::Write;
    let path = path.canonicalize()?;
    let draft = path.with_added_extension(format!("{}.tmp", std::process::id()));
    let mut file = std::fs::File::create_new(&draft)?;
    let written = (path.metadata())
        .and_then(|original| file.set_permissions(original.permissions()))
        .and_then(|()| file.write_all(text.as_bytes()))
        .and_then(|()| std::fs::rename(&draft, &path));
    written.inspect_err(|_| _ = std::fs::remove_file(&draft))
}

fn describe(Rendered { file, workflow, policy, state, expires_at, starts_at, .. }: &Rendered) -> String {
    let state = match state {
        State::Current => paint(GOOD, "current   "),
        State::Updated => paint(DOUBTFUL, "updated   "),
        State::Stale => paint(DOUBTFUL, "stale     "),
        State::Ungoverned => paint(FAINT, "ungoverned"),
    };
    let source = policy.as_ref().map_or_else(|| format!("no policy selects {workflow:?} by name"), Key::to_string);
    let next = expires_at.map(|at| (at, "lapses")).into_iter().chain(starts_at.map(|at| (at, "starts"))).min();
    let again = next.map(|(at, event)| format!("; render it again at {at}, when a grant {event}")).unwrap_or_default();
    format!("{state} {}", plain(format!("{file}: {source}{again}")))
}

fn print_settings(engine_input: &EngineInput, now: Timestamp, format: Format) -> anyhow::Result<()> {
    let (mut policies, mut lines) = (Vec::new(), Vec::new());
    for entry in engine_input.catalog.entries_of(Kind::WorkflowPolicy) {
        let (key, Some(policy)) = (&entry.declared.key, entry.policy()) else { continue };
        let workflows: Vec<&str> = policy.workflows.iter().map(crate::api::Selector::text).collect();
        let wanted = settings(View::of(&engine_input.catalog, now), engine_input.product.rules, key);
        lines.push(format!("{} {}", paint(STRONG, workflows.join(", ")), plain(format!("({key})"))));
        lines.extend(wanted.iter().map(|setting| {
            let values =
                if setting.values.is_empty() { "(none)".to_owned() } else { listing(&setting.values, usize::MAX) };
            plain(format!("  {}: {values}", setting.field))
        }));
        policies.push(json!({"policy": key, "workflows": workflows, "settings": wanted}));
    }
    ensure!(!policies.is_empty(), "Engine {} has no WorkflowPolicy", engine_input.name);
    match format {
        Format::Json => output::print_json(&json!({"policies": policies})),
        Format::Text => output::print(&lines.join("\n")),
    }
}
