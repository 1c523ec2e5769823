//! The resources that a command works on: from files, or else from the cluster.

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context as _, bail};
use jiff::Timestamp;
use kube::api::ListParams;
use serde_json::Value;

use super::diagnostic::Diagnostic;
use crate::api::{self, Declared, EngineSpec, Key, Kind, Memory, Reason};
use crate::cluster::Cluster;
use crate::engines::{self, Product};
use crate::grants::{Catalog, Findings, did_you_mean, listing};
use crate::manifests::{self, Manifest, Origin, Source};
use crate::plan::{Context, Ledger, Observed, Planner};

#[derive(clap::Args)]
pub struct InputArgs {
    /// A file, a folder, or - for standard input. Repeat it for more. Without it, the cluster is read
    #[arg(short = 'f', long = "filename", value_name = "PATH")]
    pub files: Vec<PathBuf>,
    /// The namespace of manifests that name none
    #[arg(short, long, default_value = "default")]
    pub namespace: String,
    /// The kubeconfig context to use
    #[arg(long)]
    pub context: Option<String>,
    /// Answer as of this time, such as 2027-01-31T17:00:00Z [default: now]
    #[arg(long, value_name = "TIME")]
    pub at: Option<Timestamp>,
}

/// One Engine, with its resources admitted.
pub struct Domain {
    pub name: String,
    pub product: &'static Product,
    pub catalog: Catalog,
}

#[derive(Default)]
pub struct Input {
    pub domains: BTreeMap<String, Domain>,
    /// What was found while reading. [`Self::check`] adds the rest.
    pub diagnostics: Vec<Diagnostic>,
    pub resources: usize,
    /// What a resource's status remembers is read too, so a refused spec leaves the last good one in force.
    pub from_cluster: bool,
    origins: HashMap<Key, Origin>,
}

/// What has been read, until the Engines are known.
#[derive(Default)]
struct Loader {
    input: Input,
    engines: BTreeMap<String, Option<EngineSpec>>,
    resources: Vec<(Declared, Memory)>,
}

impl InputArgs {
    pub fn now(&self) -> Timestamp {
        self.at.unwrap_or_else(Timestamp::now)
    }

    pub fn load(&self) -> anyhow::Result<Input> {
        if self.files.is_empty() {
            let loading = async { Input::from_cluster(&Cluster::connect(self.context.clone(), None).await?).await };
            return super::block_on(loading).context("cannot read the cluster; to read files instead, use -f");
        }
        let input = Input::from_sources(&manifests::gather(&self.files)?, &self.namespace);
        if input.resources == 0 && input.diagnostics.is_empty() {
            bail!("no {} resources in {}", api::GROUP, listing(self.files.iter().map(|path| path.display()), 5));
        }
        Ok(input)
    }
}

impl Input {
    pub fn from_sources(sources: &[Arc<Source>], namespace: &str) -> Self {
        let mut loader = Loader::default();
        for source in sources {
            manifests::read(source, namespace, &mut |found| match found {
                Ok(manifest) => loader.add_manifest(manifest),
                Err(unreadable) => loader.input.diagnostics.push(unreadable.into()),
            });
        }
        loader.finish()
    }

    pub async fn from_cluster(cluster: &Cluster) -> anyhow::Result<Self> {
        let mut loader = Loader::default();
        loader.input.from_cluster = true;
        for kind in Kind::ALL {
            let mut page = ListParams::default().limit(500);
            loop {
                let list =
                    cluster.all(kind).list(&page).await.with_context(|| format!("cannot list {kind} resources"))?;
                for object in list.items {
                    loader.input.resources += 1;
                    if kind == Kind::Engine {
                        let last_good =
                            object.status()["lastGoodSpec"].as_str().and_then(|json| serde_json::from_str(json).ok());
                        loader.add_engine(&object.key(kind), &object.spec(), last_good, false);
                    } else {
                        let declared = object.declared(kind);
                        let memory = object.decode_status(&declared).memory;
                        loader.resources.push((declared, memory));
                    }
                }
                let Some(token) = list.metadata.continue_.filter(|token| !token.is_empty()) else { break };
                page = page.continue_token(&token);
            }
        }
        Ok(loader.finish())
    }

    pub fn report(&mut self, key: &Key, findings: Findings) {
        self.diagnostics.extend(Diagnostic::all(key, self.origins.get(key), findings));
    }

    /// Adds all that the operator would say without asking an engine, and sorts the diagnostics by place.
    pub fn check(&mut self, now: Timestamp) {
        let assumed = Observed::assumed();
        for domain in self.domains.values() {
            let planner = Planner {
                cx: Context { view: domain.catalog.at(now), observed: &assumed },
                engine: domain.product.rules,
            };
            for (key, mut findings) in planner.review(&mut Ledger::default()) {
                // The schema check has said better why a spec cannot be decoded.
                if !self.from_cluster && domain.catalog.get(&key).is_some_and(|entry| entry.declared.spec.is_err()) {
                    findings.problems.clear();
                }
                self.diagnostics.extend(Diagnostic::all(&key, self.origins.get(&key), findings));
            }
        }
        self.diagnostics.sort_by(|a, b| {
            (&a.file, a.line, &a.resource, a.severity).cmp(&(&b.file, b.line, &b.resource, b.severity))
        });
    }

    /// Fails if a file cannot be understood, since a skipped restriction would make any answer unsafe.
    pub fn require_readable(&self) -> anyhow::Result<()> {
        let entries = self.domains.values().flat_map(|domain| domain.catalog.entries());
        let refused = entries.filter_map(|entry| Some((&entry.declared.key, entry.findings.problems.first()?))).min();
        let refused = refused.map(|(key, problem)| format!("{key}: {problem}"));
        match self.diagnostics.iter().find(|diagnostic| diagnostic.is_error()).map(Diagnostic::brief).or(refused) {
            Some(first) if !self.from_cluster => {
                bail!("{first}\nthe manifests have errors; flowgrant validate shows them all")
            }
            _ => Ok(()),
        }
    }

    /// The Engine with this name, or the only one.
    pub fn domain(&self, name: Option<&str>) -> anyhow::Result<&Domain> {
        let known = || listing(self.domains.keys(), 10);
        match (name, self.domains.first_key_value()) {
            (_, None) => bail!("there is no Engine"),
            (Some(name), _) => {
                self.domains.get(name).with_context(|| format!("there is no Engine {name}; there are {}", known()))
            }
            (None, Some((_, only))) if self.domains.len() == 1 => Ok(only),
            (None, _) => bail!("there are several Engines: choose one of {} with --engine", known()),
        }
    }
}

impl Loader {
    fn add_manifest(&mut self, Manifest { key, created, spec, mut findings, origin }: Manifest) {
        self.input.resources += 1;
        if let Some(first) = self.input.origins.get(&key) {
            let message =
                format!("{key} is also declared at {}:{}", first.source.name, first.layout.position_of("").line);
            findings
                .problem(Reason::Conflict, "metadata.name", message)
                .help("the one applied last would replace the other: rename or remove one");
            return self.input.diagnostics.extend(Diagnostic::all(&key, Some(&origin), findings));
        }
        self.input.origins.insert(key.clone(), origin);
        let explained = !findings.problems.is_empty();
        if key.kind == Kind::Engine {
            self.add_engine(&key, &spec, None, explained);
        } else {
            let declared = Declared::decode(key.clone(), created, false, &spec);
            if let Some(cause) = declared.spec.as_ref().err().filter(|_| !explained) {
                findings.problem(Reason::InvalidSpec, "spec", format!("cannot be read: {cause}"));
            }
            self.resources.push((declared, Memory::default()));
        }
        self.input.report(&key, findings);
    }

    /// A refused Engine still serves to check its resources, so that one run shows every problem.
    fn add_engine(&mut self, key: &Key, spec: &Value, last_good: Option<EngineSpec>, explained: bool) {
        let decoded = api::decode::<EngineSpec>(spec);
        let mut findings = decoded.as_ref().map(engines::check).unwrap_or_default();
        if let Some(cause) = decoded.as_ref().err().filter(|_| !explained) {
            findings.problem(Reason::InvalidSpec, "spec", format!("cannot be read: {cause}"));
        }
        self.engines.insert(key.name.clone(), last_good.filter(|_| !findings.problems.is_empty()).or(decoded.ok()));
        self.input.report(key, findings);
    }

    fn finish(mut self) -> Input {
        for (name, spec) in &self.engines {
            if let Some((spec, product)) = spec.as_ref().and_then(|spec| Some((spec, engines::product_of(spec)?))) {
                self.input.domains.insert(
                    name.clone(),
                    Domain { name: name.clone(), product, catalog: Catalog::new(spec.clone(), product.rules) },
                );
            }
        }
        for (declared, memory) in self.resources {
            if let Some(domain) = self.input.domains.get_mut(&declared.engine) {
                domain.catalog.put(declared, Some(memory));
                continue;
            }
            let mut findings = declared.spec.as_ref().map(crate::grants::check_spec).unwrap_or_default();
            if !declared.engine.is_empty() && !self.engines.contains_key(&declared.engine) {
                let help = did_you_mean(&declared.engine, self.engines.keys().map(String::as_str));
                findings
                    .problem(
                        Reason::ReferenceNotFound,
                        "spec.engineRef.name",
                        format!("Engine {} does not exist", declared.engine),
                    )
                    .help(help.unwrap_or_else(|| "give its manifest too, with another -f".to_owned()));
            }
            self.input.report(&declared.key, findings);
        }
        for domain in self.input.domains.values_mut() {
            domain.catalog.admit();
        }
        self.input
    }
}
