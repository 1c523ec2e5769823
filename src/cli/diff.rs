use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, bail, ensure};
use clap::ValueEnum;
use jiff::Timestamp;
use serde::Serialize;
use serde_json::json;

use super::Answer;
use super::input::{EngineInput, Input};
use super::loader::load_sources;
use super::output::{self, BAD, DOUBTFUL, GOOD, STRONG, counted, paint, plain};
use super::progress::Progress;
use crate::api::{EngineSpec, GROUP};
use crate::grants::{Catalog, listing};
use crate::manifests::{self, git};
use crate::review::{self, AccessChange, Effect};

/// GitHub refuses a comment of more than 65,536 characters.
const MAX_COMMENT_BYTES: usize = 60_000;
const OBJECTS_SHOWN: usize = 8;

/// Show who gains and loses what between two versions of the manifests
///
/// Each version is a file or a folder, or a git revision: REV, or REV:PATH. A bare REV is read at the other
/// version's path, or else at the current folder. Widenings come first, and among them new escalation paths.
/// A widening is any edit that can leave anyone more access, now or later.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  flowgrant diff origin/main access/
  flowgrant diff HEAD~1:access HEAD -o markdown
  flowgrant diff before/ after/ --fail-on widening")]
pub struct Args {
    /// The version before the change
    old: String,
    /// The version after it
    new: String,
    /// A file or a folder that belongs to both versions, such as Engines that are kept elsewhere
    #[arg(short = 'f', long = "filename", value_name = "PATH")]
    shared: Vec<PathBuf>,
    /// Exit with 1 if there is such a change
    #[arg(long, value_enum)]
    fail_on: Option<Gate>,
    /// The namespace of manifests that name none
    #[arg(short, long, default_value = "default")]
    namespace: String,
    /// Compare from this time on, such as 2027-01-31T17:00:00Z [default: now]
    #[arg(long, value_name = "TIME")]
    at: Option<Timestamp>,
    /// How to print the changes. Markdown suits a comment on a pull request
    #[arg(short, long, value_enum, default_value_t = Format::Text)]
    output: Format,
}

#[derive(Clone, Copy, ValueEnum)]
enum Gate {
    Escalation,
    Widening,
    Any,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    Text,
    Markdown,
    Json,
}

#[derive(Serialize)]
struct Change {
    engine: String,
    #[serde(flatten)]
    access_change: AccessChange,
}

enum Version<'a> {
    Files(&'a str),
    Revision(&'a str, Option<&'a str>),
}

impl<'a> Version<'a> {
    fn parse(text: &'a str) -> anyhow::Result<Self> {
        let (revision, path) = text.split_once(':').map_or((text, None), |(revision, path)| (revision, Some(path)));
        match (text == "-" || Path::new(text).exists(), git::is_revision(revision)) {
            (true, true) => bail!("{text} is both a path and a git revision: write ./{text} or {text}:."),
            (true, false) => Ok(Self::Files(text)),
            (false, true) => Ok(Self::Revision(revision, path)),
            (false, false) => bail!("{text} is neither a path nor a git revision; a shallow clone must fetch it first"),
        }
    }

    fn path(&self) -> Option<&'a str> {
        match self {
            Self::Files(path) => Some(*path).filter(|path| *path != "-"),
            Self::Revision(_, path) => path.filter(|path| !path.is_empty()),
        }
    }
}

pub(super) fn run(args: &Args) -> anyhow::Result<Answer> {
    let progress = Progress::of("comparing");
    let (old, new) = load(args)?;
    let now = args.at.unwrap_or_else(Timestamp::now);
    let mut changes = Vec::new();
    for engine in old.engine_inputs.keys().chain(new.engine_inputs.keys()).collect::<BTreeSet<_>>() {
        let (before, after) = (old.engine_inputs.get(engine), new.engine_inputs.get(engine));
        let Some(EngineInput { product, .. }) = after.or(before) else { continue };
        let nothing = Catalog::new(EngineSpec::default(), product.rules);
        let [before, after] =
            [before, after].map(|engine_input| engine_input.map_or(&nothing, |engine_input| &engine_input.catalog));
        let access_changes = review::compare(before, after, product.access_reader, now);
        changes
            .extend(access_changes.into_iter().map(|access_change| Change { engine: engine.clone(), access_change }));
    }
    changes.sort_by_key(|change| change.access_change.effect);
    drop(progress);

    match args.output {
        Format::Json => output::print_json(&json!({"changes": changes}))?,
        Format::Text => output::print(&text(&changes))?,
        Format::Markdown => output::print(&markdown(&changes))?,
    }
    let fails = |Change { access_change, .. }: &Change| match args.fail_on {
        None => false,
        Some(Gate::Escalation) => access_change.effect != Effect::Narrows && access_change.escalation,
        Some(Gate::Widening) => access_change.effect == Effect::Widens,
        Some(Gate::Any) => true,
    };
    Ok((!changes.iter().any(fails)).into())
}

fn load(args: &Args) -> anyhow::Result<(Input, Input)> {
    let (old, new, shared) = (Version::parse(&args.old)?, Version::parse(&args.new)?, manifests::gather(&args.shared)?);
    let in_common = load_sources(&shared, &args.namespace).resources;
    let read = |version: &Version<'_>, other: &Version<'_>| {
        let sources = match version {
            Version::Files(path) => manifests::gather(&[path.into()])?,
            Version::Revision(revision, _) => git::gather(revision, version.path().or(other.path()).unwrap_or("."))?,
        };
        let own = sources.into_iter().filter(|source| !shared.iter().any(|common| common.text == source.text));
        let input = load_sources(&own.chain(shared.iter().cloned()).collect::<Vec<_>>(), &args.namespace);
        anyhow::Ok((input.resources == in_common && input.diagnostics.is_empty(), input))
    };
    let ((was_empty, before), (is_empty, after)) = (read(&old, &new)?, read(&new, &old)?);
    ensure!(!is_empty, "no {GROUP} resources in {}", args.new);
    // The first pull request has nothing before it, and everything in it shows as a widening.
    ensure!(!was_empty || matches!(old, Version::Revision(..)), "no {GROUP} resources in {}", args.old);
    after.require_readable().with_context(|| format!("cannot compare with {}", args.new))?;
    // A pull request must be able to mend a broken branch.
    if let Some(error) = before.first_error() {
        output::note(&format!("warning: {} has errors, and what is refused there counts as absent: {error}", args.old));
    }
    Ok((before, after))
}

fn tally(changes: &[Change]) -> String {
    let count = |effect| changes.iter().filter(|change| change.access_change.effect == effect).count();
    let parts = [(Effect::Widens, "widening"), (Effect::Narrows, "narrowing"), (Effect::Enforcement, "other change")];
    let parts = parts.into_iter().filter(|(effect, _)| count(*effect) > 0);
    let parts: Vec<String> = parts.map(|(effect, noun)| counted(count(effect), noun)).collect();
    if parts.is_empty() { "no change in access".to_owned() } else { parts.join(", ") }
}

fn sign(effect: Effect) -> &'static str {
    match effect {
        Effect::Widens => "+",
        Effect::Narrows => "-",
        Effect::Enforcement => "!",
    }
}

/// A line that lists the objects, if the change's summary only counts them.
fn details(access_change: &AccessChange) -> Option<String> {
    (access_change.objects.len() > 1 && !access_change.escalation)
        .then(|| format!("    {}", plain(listing(&access_change.objects, OBJECTS_SHOWN))))
}

fn sections(changes: &[Change]) -> impl Iterator<Item = (String, &[Change])> {
    changes.chunk_by(|a, b| (a.access_change.effect, &a.engine) == (b.access_change.effect, &b.engine)).map(|section| {
        let what = match section[0].access_change.effect {
            Effect::Widens => "Widenings",
            Effect::Narrows => "Narrowings",
            Effect::Enforcement => "Other changes",
        };
        (plain(format!("{what} on Engine {}", section[0].engine)), section)
    })
}

fn text(changes: &[Change]) -> String {
    let mut lines = Vec::new();
    for (heading, section) in sections(changes) {
        lines.push(paint(STRONG, heading));
        for Change { access_change, .. } in section {
            let style =
                [(Effect::Widens, BAD), (Effect::Narrows, GOOD)].into_iter().find(|it| it.0 == access_change.effect);
            lines.push(format!(
                "{} {}",
                paint(style.map_or(DOUBTFUL, |it| it.1), sign(access_change.effect)),
                plain(&access_change.summary)
            ));
            lines.extend(details(access_change));
        }
        lines.push(String::new());
    }
    lines.push(tally(changes));
    lines.join("\n")
}

/// Names stay inside a code block, where nothing is markup, a link or a mention. No line can close the block: each
/// is one line, and starts with a sign or four spaces.
fn markdown(changes: &[Change]) -> String {
    let (mut lines, mut size, mut shown) = (Vec::new(), 0, 0);
    'sections: for (heading, section) in sections(changes) {
        lines.push(format!("@@ {heading} @@"));
        for Change { access_change, .. } in section {
            let entry = [format!("{} {}", sign(access_change.effect), plain(&access_change.summary))]
                .into_iter()
                .chain(details(access_change));
            let entry = entry.collect::<Vec<_>>().join("\n");
            size += entry.len() + 1;
            if size > MAX_COMMENT_BYTES {
                break 'sections;
            }
            lines.push(entry);
            shown += 1;
        }
    }
    let block = (!lines.is_empty()).then(|| format!("```diff\n{}\n```", lines.join("\n")));
    let cut = (shown < changes.len())
        .then(|| format!("{} more do not fit here; `flowgrant diff` prints them all.", changes.len() - shown));
    [format!("### Workflow access: {}", tally(changes))]
        .into_iter()
        .chain(block)
        .chain(cut)
        .collect::<Vec<_>>()
        .join("\n\n")
}
