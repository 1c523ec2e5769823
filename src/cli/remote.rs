//! Reading a live engine. The client that the commands get cannot write.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::{Context as _, bail, ensure};
use jiff::Timestamp;

use super::input::EngineInput;
use super::input_args::InputArgs;
use super::progress::Progress;
use crate::api::{self, EngineSpec, Kind};
use crate::cluster::Cluster;
use crate::engines::{Adapter, CallOutcome, Connection, Credentials, Preflight, SECRET, Supervisor};
use crate::plan::{Change, Observed, Plan, Query, remembered_targets};
use crate::reconcile::{Forecast, Reads, forecast};

/// The keys of an Engine's Secret, and how their variables' names end.
const VARIABLES: [(&str, &str); 7] = [
    ("apiKey", "API_KEY"),
    ("clientId", "CLIENT_ID"),
    ("clientSecret", "CLIENT_SECRET"),
    ("username", "USERNAME"),
    ("password", "PASSWORD"),
    ("token", "TOKEN"),
    ("ca.crt", "CA_CRT"),
];

#[derive(clap::Args)]
pub struct RemoteArgs {
    /// The namespace of the Engines' Secrets. They are read unless the environment has the credentials, as
    /// FLOWGRANT_API_KEY, FLOWGRANT_CLIENT_ID, FLOWGRANT_CLIENT_SECRET, FLOWGRANT_USERNAME, FLOWGRANT_PASSWORD or
    /// FLOWGRANT_TOKEN
    #[arg(long, value_name = "NAMESPACE", env = "FLOWGRANT_OPERATOR_NAMESPACE", default_value = "flowgrant-system")]
    operator_namespace: String,
}

/// Where the commands of one run find credentials.
pub struct Access {
    pub cluster: Option<Cluster>,
    /// Whether only one Engine is in play. With several, a variable that names no Engine could send one's credentials
    /// to another.
    pub one_engine: bool,
}

struct ReadOnly(Arc<AtomicUsize>);

impl Supervisor for ReadOnly {
    fn may_write(&self) -> bool {
        false
    }

    fn call_ended(&self, _: CallOutcome) {
        self.0.fetch_add(1, Ordering::Relaxed);
    }
}

/// An engine, and what has been read of it.
pub struct Remote {
    adapter: Box<dyn Adapter>,
    calls: Arc<AtomicUsize>,
    name: String,
    sees_secrets: bool,
    /// Where the credentials came from.
    pub credentials: String,
    pub uses_engines_secret: bool,
    pub observed: Observed,
}

impl RemoteArgs {
    /// The cluster to read, or `None` if there is no kubeconfig at all. It makes no call to the API server.
    pub async fn cluster(&self, input: &InputArgs) -> anyhow::Result<Option<Cluster>> {
        if !input.cluster.is_configured() {
            return Ok(None);
        }
        Cluster::connect(&input.cluster, Some(self.operator_namespace.clone())).await.map(Some)
    }

    /// Where to find the credentials of these Engines. The cluster is left out if files and variables give everything.
    pub async fn access(&self, input: &InputArgs, engine_inputs: &[&EngineInput]) -> anyhow::Result<Access> {
        let one_engine = engine_inputs.len() == 1;
        let is_needed = input.files.is_empty()
            || engine_inputs.iter().any(|engine_input| from_environment(&engine_input.name, one_engine).is_none());
        Ok(Access { cluster: if is_needed { self.cluster(input).await? } else { None }, one_engine })
    }

    /// Connects to one Engine, and reads all that reviewing it takes.
    pub async fn access_reader(&self, input: &InputArgs, engine_input: &EngineInput) -> anyhow::Result<Remote> {
        self.access(input, &[engine_input]).await?.review(engine_input).await
    }
}

fn prefix_of(engine: &str) -> String {
    format!("FLOWGRANT_{}_", engine.to_uppercase().replace(['-', '.'], "_"))
}

fn from_environment(engine: &str, one_engine: bool) -> Option<(Credentials, String)> {
    [prefix_of(engine)].into_iter().chain(one_engine.then(|| "FLOWGRANT_".to_owned())).find_map(|prefix| {
        let given = VARIABLES.iter().filter_map(|(key, ending)| {
            Some(((*key).to_owned(), std::env::var_os(format!("{prefix}{ending}"))?.into_encoded_bytes()))
        });
        let credentials = Credentials::from_bytes(given);
        credentials.0.keys().any(|key| key != "ca.crt").then(|| (credentials, format!("the variables {prefix}*")))
    })
}

impl Access {
    pub async fn connect(&self, engine_input: &EngineInput) -> anyhow::Result<Remote> {
        let (name, spec, calls) =
            (engine_input.name.clone(), engine_input.catalog.engine().clone(), Arc::<AtomicUsize>::default());
        let given = from_environment(&name, self.one_engine);
        let uses_engines_secret = given.is_none();
        let (credentials, origin) = match given {
            Some(given) => given,
            None => self.secret(engine_input).await.with_context(|| {
                let prefix = if self.one_engine { "FLOWGRANT_".to_owned() } else { prefix_of(&name) };
                format!("no credentials for Engine {name} in variables such as {prefix}API_KEY, nor in the cluster")
            })?,
        };
        let connection = Connection { name, spec, credentials, supervisor: Arc::new(ReadOnly(calls.clone())) };
        let adapter = (engine_input.product.connect)(&connection).with_context(|| format!("cannot use {origin}"))?;
        Ok(Remote {
            adapter: if let Some(cluster) = &self.cluster { cluster.delivering(adapter) } else { adapter },
            calls,
            name: connection.name,
            sees_secrets: self.cluster.is_some(),
            credentials: origin,
            uses_engines_secret,
            observed: Observed::default(),
        })
    }

    /// Connects to an Engine, and reads all that reviewing it takes.
    pub async fn review(&self, engine_input: &EngineInput) -> anyhow::Result<Remote> {
        let mut remote = self.connect(engine_input).await?;
        remote.scan(engine_input).await?;
        let mut reads = Reads::default();
        while let Some(query) = reads.next(engine_input.product.access_reader.wanted(&remote.observed)) {
            remote.read(&query).await?;
        }
        Ok(remote)
    }

    async fn secret(&self, engine_input: &EngineInput) -> anyhow::Result<(Credentials, String)> {
        let (cluster, spec) = (self.cluster.as_ref().context("there is no kubeconfig")?, engine_input.catalog.engine());
        let origin = format!("the Secret {}/{}", cluster.namespace, spec.credentials_ref.name);
        // Files may come from a pull request, which must not be able to send a Secret to a server of its choice.
        if engine_input.from_file {
            let urls = |spec| {
                (engine_input.product.rules.urls(spec), crate::engines::product_of(spec).map(std::ptr::from_ref))
            };
            let applied = cluster.list(Kind::Engine).await?;
            let applied: Vec<EngineSpec> =
                applied.iter().filter_map(|engine| api::decode(&engine.spec()).ok()).collect();
            let users: Vec<_> = applied.iter().filter(|other| other.credentials_ref == spec.credentials_ref).collect();
            ensure!(
                !users.is_empty(),
                "no Engine in the cluster uses {origin}, so it is not sent to the address in the file"
            );
            ensure!(
                users.iter().any(|other| urls(other) == urls(spec)),
                "the cluster uses {origin} for another address than the file gives, so it is not sent there"
            );
        }
        match cluster.credentials(spec).await {
            Ok((credentials, _)) => Ok((credentials, origin)),
            Err(error) => bail!("{error}; is --operator-namespace right?"),
        }
    }
}

impl Remote {
    fn progress(&self) -> Progress {
        Progress::counting(&format!("reading Engine {}", self.name), self.calls.clone())
    }

    pub async fn preflight(&self) -> crate::engines::Result<Preflight> {
        let _progress = self.progress();
        self.adapter.preflight().await
    }

    pub async fn scan(&mut self, engine_input: &EngineInput) -> anyhow::Result<()> {
        let (_progress, managed) =
            (self.progress(), remembered_targets(&engine_input.catalog).collect::<BTreeSet<_>>());
        self.observed =
            self.adapter.scan(&managed).await.with_context(|| format!("cannot read Engine {}", self.name))?;
        Ok(())
    }

    async fn read(&mut self, query: &Query) -> anyhow::Result<()> {
        let _progress = self.progress();
        let mut reading =
            self.adapter.read(query).await.with_context(|| format!("cannot read Engine {}", self.name))?;
        reading.warnings.retain(|warning| !self.observed.warnings.contains(warning));
        self.observed.warnings.append(&mut reading.warnings);
        self.observed.merge(reading);
        // Without a cluster, treat each Secret as absent: an unknown one would hold back its grant's changes to the
        // engine. The changes to the Secret itself are dropped later.
        for secret in query.targets.iter().filter(|target| target.kind == SECRET && !self.sees_secrets) {
            self.observed.mark_absent(secret.clone());
        }
        Ok(())
    }

    /// How the engine differs now: the operator's first round for every resource.
    pub async fn plan(&mut self, engine_input: &EngineInput, now: Timestamp) -> anyhow::Result<Plan> {
        Ok(self.read_for(|observed| Forecast { plan: engine_input.plan(observed, now), held: Vec::new() }).await?.plan)
    }

    /// All that the operator would write, round after round.
    pub async fn forecast(&mut self, engine_input: &EngineInput, now: Timestamp) -> anyhow::Result<Forecast> {
        self.read_for(|observed| forecast(engine_input.planner(observed, now), &engine_input.catalog.keys())).await
    }

    /// Makes a forecast, reading from the engine whatever the forecast finds unknown.
    async fn read_for(&mut self, make: impl Fn(&Observed) -> Forecast) -> anyhow::Result<Forecast> {
        let (mut made, mut reads) = (make(&self.observed), Reads::default());
        while let Some(query) = reads.next(made.plan.unknown()) {
            drop(made);
            self.read(&query).await?;
            made = make(&self.observed);
        }
        let is_shown = |change: &Change| self.sees_secrets || change.target.kind != SECRET;
        made.plan.changes.retain(is_shown);
        made.plan.outcomes.values_mut().for_each(|outcome| outcome.drift.retain(is_shown));
        made.held.retain(|(_, change)| is_shown(change));
        Ok(made)
    }
}
