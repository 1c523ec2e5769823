use std::sync::Arc;

use serde_json::{Value, json};

use super::diagnostic::Diagnostic;
use super::input::EngineInput;
use super::input_args::InputArgs;
use super::loader::load_sources;
use super::output::{self, counted};
use super::plan::EnginePlan;
use super::remote::{Remote, RemoteArgs};
use super::{Answer, unseen};
use crate::api::{API_VERSION, Kind, compact};
use crate::manifests::{Source, escape, to_yaml};
use crate::review::{Adopted, Reading, Unseen, adopt, gaps_in_workflows};

/// Print an engine's present access as manifests in Observe mode
///
/// Workflows with the same access share a policy. What no resource can express is listed at the top. The result is
/// planned against the engine before it is printed, and the exit code is 1 if it would not match.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  flowgrant import --engine keep -n platform > access/imported.yaml
  FLOWGRANT_API_KEY=... flowgrant import -f access/engine.yaml -n platform")]
#[command(mut_arg("namespace", |arg| arg.help("The namespace to put the resources in")))]
pub struct Args {
    #[command(flatten)]
    input: InputArgs,
    /// The Engine to import, if there are several
    #[arg(long)]
    engine: Option<String>,
    #[command(flatten)]
    remote: RemoteArgs,
    /// How to print the manifests. JSON is {"items": [...], "leftOut": [...]}, as a List
    #[arg(short, long, default_value = "yaml", value_parser = ["yaml", "json"])]
    output: String,
}

pub(super) fn run(args: &Args) -> anyhow::Result<Answer> {
    let input = args.input.load()?;
    input.require_readable()?;
    let engine_input = input.engine_input(args.engine.as_deref())?;
    super::block_on(async {
        let mut remote = args.remote.access_reader(&args.input, engine_input).await?;
        let imported = engine_input.product.access_reader.import(&remote.observed);
        let adopted = adopt(&imported, &engine_input.name, engine_input.product.rules.support(), &remote.observed);
        let unseen = unseen(engine_input, &remote);
        let remarks =
            [engine_input.product.access_reader.remarks_on(&imported, &remote.observed), unseen.caveats.clone()]
                .concat();
        let gaps = unseen.gaps.iter().map(|gap| format!("whatever was not seen: {gap}")).collect();
        let left_out = [gaps, imported.left_out, remote.observed.warnings.clone()].concat();
        let manifests: Vec<Value> = adopted.iter().map(|it| manifest(it, &args.input.namespace)).collect();
        let yaml = yaml(&engine_input.name, &adopted, &manifests, &left_out, &remarks);
        let mismatches = verify(args, engine_input, &mut remote, yaml.clone()).await?;

        if args.output == "json" {
            let list = json!({"apiVersion": "v1", "kind": "List", "items": manifests, "leftOut": left_out});
            unseen::print_json(&list, &Unseen { caveats: remarks, ..unseen })?;
        } else {
            output::print(&yaml)?;
        }
        let (resources, workflows) = (counted(adopted.len(), "resource"), counted(imported.policies.len(), "workflow"));
        output::note(&format!("{resources} for {workflows}; {} left out, as the output lists", left_out.len()));
        if let existing @ 1.. = engine_input.catalog.entries().count() {
            output::note(&format!(
                "note: the Engine has {} already, which these may overlap",
                counted(existing, "resource")
            ));
        }
        for mismatch in &mismatches {
            output::note(mismatch);
        }
        Ok(mismatches.is_empty().into())
    })
}

fn unseen(engine_input: &EngineInput, remote: &Remote) -> Unseen {
    let (access_reader, reading) = (engine_input.product.access_reader, Reading::of(&remote.observed));
    let (_, mut gaps) = access_reader.people(reading).into_parts();
    gaps.extend(gaps_in_workflows(&remote.observed, engine_input.product.rules.support()));
    Unseen { is_live: true, gaps, caveats: access_reader.blind_spots(reading) }
}

fn manifest(Adopted { kind, name, spec, .. }: &Adopted, namespace: &str) -> Value {
    json!({"apiVersion": API_VERSION, "kind": kind.as_str(), "metadata": {"name": name, "namespace": namespace}, "spec": spec})
}

fn yaml(engine: &str, adopted: &[Adopted], manifests: &[Value], left_out: &[String], remarks: &[String]) -> String {
    let mut header = vec![format!("# Imported from Engine {engine}. In Observe mode nothing is written.\n")];
    for (title, sentences) in [("Left out", left_out), ("Caveats", remarks)] {
        header.extend((!sentences.is_empty()).then(|| format!("#\n# {title}:\n")));
        header.extend(sentences.iter().map(|sentence| format!("# - {}\n", escape(sentence, ""))));
    }
    let documents = adopted.iter().zip(manifests).map(|(adopted, manifest)| {
        to_yaml(manifest, &|selector| adopted.names_by_id.get(selector["id"].as_str()?).cloned())
    });
    [header.concat()].into_iter().chain(documents).collect::<Vec<_>>().join("---\n")
}

/// Reads the text back, and plans it. Returns all that keeps it from matching the engine.
async fn verify(
    args: &Args,
    engine_input: &EngineInput,
    remote: &mut Remote,
    yaml: String,
) -> anyhow::Result<Vec<String>> {
    let spec = compact(engine_input.catalog.engine());
    let engine =
        manifest(&Adopted { kind: Kind::Engine, name: engine_input.name.clone(), spec, names_by_id: [].into() }, "");
    let sources = [("<output>", yaml), ("<engine>", engine.to_string())];
    let sources = sources.map(|(name, text)| Arc::new(Source::new(name.to_owned(), text)));
    let mut input = load_sources(&sources, &args.input.namespace);
    let engine_input = input.engine_input(Some(&engine_input.name))?;
    let forecast = remote.forecast(engine_input, args.input.now()).await?;
    let summary = EnginePlan::new(engine_input, &forecast, &remote.observed);
    forecast.plan.outcomes.into_iter().for_each(|(key, outcome)| input.report(&key, outcome.desired.findings));
    let errors = input.diagnostics.iter().filter(|it| it.is_error()).map(Diagnostic::brief);
    let differences = (summary.differences() > 0).then(|| {
        format!(
            "warning: the result has {} from the engine; flowgrant plan shows them",
            counted(summary.differences(), "difference")
        )
    });
    Ok(errors.map(|error| format!("error: {error}")).chain(differences).collect())
}
