use serde::Serialize;
use serde_json::json;

use super::input::EngineInput;
use super::input_args::InputArgs;
use super::output::{self, BAD, DOUBTFUL, Format, GOOD, STRONG, paint, plain};
use super::remote::{Access, RemoteArgs};
use super::{Answer, unseen};
use crate::api::WORKFLOW;
use crate::plan::Observed;
use crate::review::{Reading, Unseen, gaps_in_workflows};

/// Check that an Engine can be reached and managed. Nothing is written
///
/// It finds the credentials, signs in, names each right that they lack with its fix, and reads the engine once.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  flowgrant check
  FLOWGRANT_CLIENT_ID=... FLOWGRANT_CLIENT_SECRET=... flowgrant check -f access/engine.yaml")]
pub struct Args {
    #[command(flatten)]
    input: InputArgs,
    /// Check only this Engine
    #[arg(long)]
    engine: Option<String>,
    #[command(flatten)]
    remote: RemoteArgs,
    /// How to print the result
    #[arg(short, long, value_enum, default_value_t)]
    output: Format,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Status {
    Ok,
    Warning,
    Failed,
}

#[derive(Serialize)]
struct Check {
    name: &'static str,
    status: Status,
    message: String,
}

#[derive(Serialize)]
struct Examined {
    engine: String,
    product: &'static str,
    ok: bool,
    checks: Vec<Check>,
    /// What a review of this Engine would not see.
    #[serde(flatten)]
    unseen: Unseen,
}

pub(super) fn run(args: &Args) -> anyhow::Result<Answer> {
    let input = args.input.load()?;
    input.require_readable()?;
    let engine_inputs = input.chosen(args.engine.as_deref())?;
    let engines = super::block_on(async {
        let access = Access { cluster: args.remote.cluster(&args.input).await?, one_engine: engine_inputs.len() == 1 };
        let mut engines = Vec::new();
        for engine_input in engine_inputs {
            let mut checks = Vec::new();
            let mut record = |name, status, message| checks.push(Check { name, status, message });
            let observed = examine(&access, engine_input, &mut record).await;
            let ok = checks.iter().all(|check| check.status != Status::Failed);
            engines.push(Examined {
                engine: engine_input.name.clone(),
                product: engine_input.product.rules.support().product,
                ok,
                checks,
                unseen: observed.map(|observed| unseen(engine_input, &observed)).unwrap_or_default(),
            });
        }
        Ok(engines)
    })?;
    match args.output {
        Format::Json => output::print_json(&json!({"engines": engines}))?,
        Format::Text => output::print(&engines.iter().flat_map(describe).collect::<Vec<_>>().join("\n"))?,
    }
    Ok(engines.iter().all(|engine| engine.ok).into())
}

/// Runs the checks of one Engine, and returns its scan. It stops at the first failure that the later checks would only
/// repeat.
async fn examine(
    access: &Access,
    engine_input: &EngineInput,
    record: &mut impl FnMut(&'static str, Status, String),
) -> Option<Observed> {
    let connected = access.connect(engine_input).await;
    let mut remote = connected.map_err(|error| record("credentials", Status::Failed, format!("{error:#}"))).ok()?;
    record("credentials", Status::Ok, format!("from {}", remote.credentials));
    let preflight =
        remote.preflight().await.map_err(|error| record("connection", Status::Failed, error.to_string())).ok()?;
    let version = preflight.version.map(|version| format!(", version {version}")).unwrap_or_default();
    record("connection", Status::Ok, format!("signed in{version}"));
    if preflight.missing_rights.is_empty() {
        record("rights", Status::Ok, "none is known to be missing".to_owned());
    }
    preflight.missing_rights.into_iter().for_each(|right| record("rights", Status::Failed, right));
    remote
        .scan(engine_input)
        .await
        .map_err(|error| record("scan", Status::Failed, error.root_cause().to_string()))
        .ok()?;
    record("scan", Status::Ok, output::counted(remote.observed.all(WORKFLOW).count(), "workflow"));
    remote.observed.warnings.iter().for_each(|warning| record("scan", Status::Warning, warning.clone()));
    Some(remote.observed)
}

fn unseen(engine_input: &EngineInput, observed: &Observed) -> Unseen {
    let (access_reader, reading) = (engine_input.product.access_reader, Reading::of(observed));
    let mut gaps = gaps_in_workflows(observed, engine_input.product.rules.support());
    let mut caveats = access_reader.blind_spots(reading);
    if access_reader.wanted(observed).is_empty() {
        gaps.extend(access_reader.people(reading).into_parts().1);
    } else {
        caveats.push("a review reads more of the engine's people than a scan does, and that was not tried".to_owned());
    }
    Unseen { is_live: true, gaps, caveats }
}

fn describe(examined: &Examined) -> Vec<String> {
    let checks = examined.checks.iter().map(|Check { name, status, message }| {
        let status = match status {
            Status::Ok => paint(GOOD, "ok     "),
            Status::Warning => paint(DOUBTFUL, "warning"),
            Status::Failed => paint(BAD, "failed "),
        };
        format!("  {status} {name:<11} {}", plain(message))
    });
    let heading = paint(STRONG, format!("Engine {} ({})", examined.engine, examined.product));
    let unseen = unseen::lines(&examined.unseen).into_iter().map(|line| format!("  {line}"));
    [heading].into_iter().chain(checks).chain(unseen).collect()
}
