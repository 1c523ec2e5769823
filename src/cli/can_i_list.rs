//! `can-i --list`: all that one subject has, on every Engine.

use serde::Serialize;
use serde_json::json;

use super::input::{EngineInput, Input};
use super::output::{self, DOUBTFUL, FAINT, Format, STRONG, counted, paint, plain};
use super::question::QuestionArgs;
use super::{Answer, unseen};
use crate::api::{Kind, SubjectKind, Verb};
use crate::grants::{Asker, View, listing};
use crate::plan::Observed;
use crate::review::{AccessReader, Basis, Declaration, Holding, Live, Profile, Thing, Unknown, Unseen};

/// Who is asked about. A name may be a user's on one Engine and a service user's on another.
type Identify<'a> = &'a dyn Fn(View<'_>, &dyn AccessReader, Option<&Live<'_>>) -> anyhow::Result<Asker>;

#[derive(Serialize)]
struct Section {
    engine: String,
    product: &'static str,
    subject: Subject,
    declared: Vec<Placed>,
    /// `None` if the engine was not read.
    live: Option<Vec<Holding>>,
    #[serde(flatten)]
    unseen: Unseen,
    #[serde(skip)]
    has_any: bool,
}

#[derive(Serialize)]
struct Subject {
    kind: SubjectKind,
    name: String,
}

/// A resource from the cluster has no file.
#[derive(Serialize)]
struct Placed {
    #[serde(flatten)]
    declaration: Declaration,
    file: Option<String>,
    line: Option<u32>,
}

pub(super) fn run(args: &QuestionArgs, format: Format, identify: Identify<'_>) -> anyhow::Result<Answer> {
    let input = args.input.load()?;
    input.require_readable()?;
    let engine_inputs = input.chosen(args.engine.as_deref())?;
    let readings = if args.live { super::block_on(read_all(args, &engine_inputs))? } else { Vec::new() };
    let now = args.input.now();
    let sections = engine_inputs.iter().enumerate().map(|(i, engine_input)| {
        section(&input, engine_input, View::of(&engine_input.catalog, now), readings.get(i), identify)
    });
    let sections = sections.collect::<anyhow::Result<Vec<_>>>()?;

    let mut overall = Unseen::nothing(args.live);
    overall.gaps.extend(unusable_engines(&input).filter(|_| args.engine.is_none()));
    let lacks_an_engine = !overall.gaps.is_empty() || readings.iter().any(Result::is_err);
    let mut lines: Vec<String> = sections.iter().flat_map(describe).chain(unseen::lines(&overall)).collect();
    for Section { engine, unseen, .. } in &sections {
        overall.gaps.extend(unseen.gaps.iter().map(|gap| Unknown::because(format!("Engine {engine}: {gap}"))));
        overall.caveats.extend(unseen.caveats.iter().map(|caveat| format!("Engine {engine}: {caveat}")));
    }
    lines.extend((!overall.gaps.is_empty()).then(|| paint(DOUBTFUL, "This list is incomplete.")));
    match format {
        Format::Json => unseen::print_json(&json!({"at": now, "engines": sections}), &overall)?,
        Format::Text => output::print(&lines.join("\n"))?,
    }
    Ok(match sections.iter().any(|section| section.has_any) {
        true if !lacks_an_engine => Answer::Yes,
        false if overall.gaps.is_empty() => Answer::No,
        _ => Answer::Unknown,
    })
}

/// A reading of each Engine, or why there is none.
async fn read_all(
    args: &QuestionArgs,
    engine_inputs: &[&EngineInput],
) -> anyhow::Result<Vec<anyhow::Result<Observed>>> {
    let (access, mut readings) = (args.remote.access(&args.input, engine_inputs).await?, Vec::new());
    for engine_input in engine_inputs {
        readings.push(access.review(engine_input).await.map(|remote| remote.observed));
    }
    Ok(readings)
}

/// The cluster's Engines whose specs are so broken that their resources cannot be weighed.
fn unusable_engines(input: &Input) -> impl Iterator<Item = Unknown> {
    input.diagnostics.iter().filter(|it| it.is_error()).filter_map(|diagnostic| {
        let key = diagnostic.resource.as_ref()?;
        (key.kind == Kind::Engine && !input.engine_inputs.contains_key(&key.name))
            .then(|| Unknown::because(diagnostic.brief()))
    })
}

fn section(
    input: &Input,
    engine_input: &EngineInput,
    view: View<'_>,
    reading: Option<&anyhow::Result<Observed>>,
    identify: Identify<'_>,
) -> anyhow::Result<Section> {
    let access_reader = engine_input.product.access_reader;
    let live = reading.and_then(|reading| reading.as_ref().ok()).map(|observed| Live::new(access_reader, observed));
    let asker = identify(view, access_reader, live.as_ref())?;
    let profile = Profile::of(view, access_reader, &asker, live.as_ref());
    let has_any = profile.has_any();
    let unseen = match reading {
        Some(Err(error)) => Unseen { gaps: [Unknown::because(format!("{error:#}"))].into(), ..Unseen::nothing(true) },
        _ => profile.unseen,
    };
    let place = |declaration: Declaration| {
        let origin = input.origins.get(&declaration.resource);
        let line = origin.map(|origin| origin.layout.position_of(&declaration.field).line);
        Placed { file: origin.map(|origin| origin.source.name.clone()), line, declaration }
    };
    Ok(Section {
        engine: engine_input.name.clone(),
        product: engine_input.product.rules.support().product,
        subject: Subject { kind: asker.subject.kind, name: asker.subject.name },
        declared: profile.declared.into_iter().map(place).collect(),
        live: profile.in_engine,
        unseen,
        has_any,
    })
}

fn describe(Section { engine, product, subject, declared, live, unseen, has_any }: &Section) -> Vec<String> {
    let mut lines: Vec<String> = declared.iter().flat_map(describe_declared).collect();
    // A general right reaches every workflow, so those that the resources account for would bury the rest.
    let is_expected = |holding: &&Holding| holding.kind == Thing::Workflow && holding.basis == Some(Basis::Declared);
    let (expected, rest): (Vec<_>, Vec<_>) = live.iter().flatten().partition(is_expected);
    lines.extend((!expected.is_empty() || !rest.is_empty()).then(|| "In the engine:".to_owned()));
    lines.extend(rest.into_iter().flat_map(describe_live).map(|line| format!("  {line}")));
    lines.extend(
        (!expected.is_empty()).then(|| format!("  access to {}, as declared", counted(expected.len(), "workflow"))),
    );
    lines.extend((!has_any).then(|| unseen::none_found("nothing", unseen)));
    lines.extend(unseen::lines(unseen));
    let heading = paint(STRONG, format!("Engine {engine} ({product}): {} {}", subject.kind, subject.name));
    [heading].into_iter().chain(lines.into_iter().map(|line| format!("  {line}"))).collect()
}

fn describe_declared(Placed { declaration, file, line }: &Placed) -> [String; 2] {
    let Declaration { kind, names, verbs, resource, field, through, starts_at, expires_at, upcoming, notes } =
        declaration;
    let is_selector = matches!(kind, Thing::Workflow | Thing::Owner | Thing::Actor);
    let names: Vec<_> = names.iter().map(|name| if is_selector { format!("{name:?}") } else { name.clone() }).collect();
    let mut text = vec![phrase(*kind, &names.join(", "), verbs)];
    text.extend(starts_at.filter(|_| *upcoming).map(|at| format!("from {at}")));
    text.extend(expires_at.map(|at| format!("until {at}")));
    text.extend((!notes.is_empty()).then(|| format!("({})", notes.join("; "))));
    let place = file.as_ref().zip(*line).map(|(file, line)| format!("{file}:{line}, ")).unwrap_or_default();
    let chain = if through.is_empty() { String::new() } else { format!(", through {}", through.join(" > ")) };
    [plain(text.join(" ")), format!("  {}", paint(FAINT, format!("{place}{resource} {field}{chain}")))]
}

fn describe_live(Holding { kind, name, verbs, basis, because, .. }: &Holding) -> Vec<String> {
    let mark = basis.and_then(Basis::mark).map(|mark| format!(" {}", paint(DOUBTFUL, format!("({mark})"))));
    let heading = format!("{}{}", plain(phrase(*kind, name, verbs)), mark.unwrap_or_default());
    [heading].into_iter().chain(because.iter().map(|because| format!("  {}", plain(because)))).collect()
}

fn phrase(kind: Thing, names: &str, verbs: &[Verb]) -> String {
    match kind {
        Thing::Account => format!("has the account {names}"),
        Thing::Grant => format!("is the service user {names}"),
        Thing::Group => format!("is in the group {names}"),
        Thing::Role => format!("holds the Role {names}"),
        Thing::BuiltinRole => format!("holds the engine's role {names}"),
        Thing::Permissions | Thing::Settings => format!("has {names}"),
        Thing::Denied => format!("is denied {names}"),
        Thing::Workflow => format!("may {} {names}", listing(verbs, Verb::ALL.len())),
        Thing::Owner => format!("owns {names}"),
        Thing::Use => format!("may use the service user {names}"),
        Thing::Actor => format!("is the actor of {names}"),
        Thing::Key => format!("has the key {names}"),
    }
}
