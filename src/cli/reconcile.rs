use std::time::Duration;

use anyhow::Context as _;
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use super::Answer;
use super::output::{self, BAD, Format, GOOD, paint, plain};
use super::progress::Progress;
use crate::api::{Condition, Key, Kind, Stored, Truth};
use crate::cluster::{Cluster, ClusterChoice};

const POLL_INTERVAL: Duration = Duration::from_millis(250);

/// Have the operator read the engine again for one resource, and wait for the result
///
/// Writes that the engine rejected are tried again. For an Engine, it starts a whole scan. The exit code is 0 if the
/// resource is then Ready, 1 if it is not or is suspended, and 2 if the operator does not answer in time.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  flowgrant reconcile engine keep
  flowgrant reconcile policy restarts -n payments --timeout 1m")]
pub struct Args {
    /// The kind of resource
    #[arg(value_enum, ignore_case = true)]
    kind: KindName,
    /// Its name
    name: String,
    /// Its namespace [default: the kubeconfig's]
    #[arg(short, long)]
    namespace: Option<String>,
    #[command(flatten)]
    cluster: ClusterChoice,
    /// How long to wait, such as 30s or 5m
    #[arg(long, value_name = "DURATION", default_value = "5m")]
    timeout: SignedDuration,
    /// How to print the result
    #[arg(short, long, value_enum, default_value_t)]
    output: Format,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum KindName {
    #[value(alias = "wfengine")]
    Engine,
    #[value(alias = "wfrole")]
    Role,
    #[value(aliases = ["workflowpolicy", "wfpolicy"])]
    Policy,
    #[value(aliases = ["serviceusergrant", "wfgrant"])]
    Grant,
}

impl KindName {
    fn key(self, namespace: &str, name: &str) -> Key {
        match self {
            Self::Engine => Key::engine(name),
            Self::Role => Key::new(Kind::Role, namespace, name),
            Self::Policy => Key::new(Kind::WorkflowPolicy, namespace, name),
            Self::Grant => Key::new(Kind::ServiceUserGrant, namespace, name),
        }
    }
}

/// The part of a status that all four kinds share.
#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct SharedStatus {
    observed_generation: i64,
    conditions: Vec<Condition>,
    last_handled_reconcile_at: Option<String>,
}

#[derive(Serialize)]
struct Outcome {
    resource: String,
    ready: bool,
    reason: String,
    message: String,
}

pub(super) fn run(args: &Args) -> anyhow::Result<Answer> {
    let outcome = super::block_on(async {
        let cluster = Cluster::connect(&args.cluster, args.namespace.clone()).await?;
        let key = args.kind.key(&cluster.namespace, &args.name);
        let requested = cluster.request_reconcile(&key, &Timestamp::now().to_string()).await;
        requested.with_context(|| format!("cannot reconcile {key}"))?;
        let _progress = Progress::of(&format!("waiting for {key}"));
        tokio::time::timeout(args.timeout.unsigned_abs(), wait(&cluster, &key)).await.ok().with_context(|| {
            let timeout = args.timeout;
            format!("the operator has not finished {key} after {timeout:#}; is it running, and the Engine Ready?")
        })?
    })?;
    match args.output {
        Format::Json => output::print_json(&outcome)?,
        Format::Text => {
            let reason = paint(if outcome.ready { GOOD } else { BAD }, &outcome.reason);
            output::print(&format!("{} {reason}: {}", plain(&outcome.resource), plain(&outcome.message)))?;
        }
    }
    Ok(outcome.ready.into())
}

async fn wait(cluster: &Cluster, key: &Key) -> anyhow::Result<Outcome> {
    loop {
        let object = cluster.get(key).await.with_context(|| format!("cannot read {key}"))?;
        if let Some(outcome) = outcome_of(key, &object) {
            return Ok(outcome);
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

/// `None` until the operator has served the object's latest request, which is ours or a later one.
fn outcome_of(key: &Key, object: &Stored) -> Option<Outcome> {
    let status: SharedStatus = serde_json::from_value(object.status()).unwrap_or_default();
    if status.last_handled_reconcile_at != object.request() || status.observed_generation != object.generation() {
        return None;
    }
    let condition = |name| status.conditions.iter().find(|condition| condition.name == name);
    // While a resource is suspended, its Ready condition stays as it was before.
    let suspended = condition("Suspended");
    let shown = suspended.or_else(|| condition("Ready").filter(|ready| ready.status != Truth::Unknown))?;
    Some(Outcome {
        resource: key.to_string(),
        ready: suspended.is_none() && shown.status == Truth::True,
        reason: shown.reason.clone(),
        message: shown.message.clone(),
    })
}
