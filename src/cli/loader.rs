//! Gathers resources from files and from the cluster, and admits each to its Engine.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use serde_json::Value;

use super::diagnostic::Diagnostic;
use super::input::{EngineInput, Input};
use crate::api::{self, Declared, DriftItem, EngineSpec, Key, Kind, Reason, SavedState, Unmanaged};
use crate::cluster::Cluster;
use crate::engines;
use crate::grants::{Catalog, Findings, did_you_mean};
use crate::manifests::{self, Manifest, Origin, Source};
use crate::review::DriftRow;

/// Collects Engines and resources in any order, until [`Self::finish`] gives each resource to its Engine.
#[derive(Default)]
pub struct Loader {
    pub input: Input,
    engines: BTreeMap<String, Option<EngineSpec>>,
    resources: Vec<(Declared, SavedState)>,
    /// The drift in the resources' statuses, by Engine. `None` until the cluster has been read.
    drift: Option<BTreeMap<String, Vec<DriftRow>>>,
    /// The unmanaged access in each Engine's status.
    unmanaged: BTreeMap<String, Unmanaged>,
}

/// A manifest without its tree of JSON, which takes many times the memory.
struct Decoded {
    key: Key,
    body: Body,
    findings: Findings,
    origin: Origin,
}

enum Body {
    Engine(Value),
    Resource(Declared),
}

impl From<Manifest> for Decoded {
    fn from(Manifest { key, created, spec, findings, origin }: Manifest) -> Self {
        let body = match key.kind {
            Kind::Engine => Body::Engine(spec),
            _ => Body::Resource(Declared::decode(key.clone(), created, false, &spec)),
        };
        Self { key, body, findings, origin }
    }
}

/// Reads and admits the resources in `sources`, without the cluster. `namespace` is for manifests that name none.
pub fn load_sources(sources: &[Arc<Source>], namespace: &str) -> Input {
    let mut loader = Loader::default();
    loader.add_sources(sources, namespace);
    loader.finish()
}

impl Loader {
    pub fn add_sources(&mut self, sources: &[Arc<Source>], namespace: &str) {
        let all = manifests::read_all(sources, namespace, Decoded::from);
        self.resources.reserve(all.len());
        self.input.origins.reserve(all.len());
        for found in all {
            match found {
                Ok(decoded) => self.add_manifest(decoded),
                Err(unreadable) => self.input.diagnostics.push(unreadable.into()),
            }
        }
    }

    /// Lays the cluster under the files that have been added, which keep the age and saved state of what they replace.
    /// With `prune`, the other resources of the files' Engines are taken to be deleted.
    pub async fn add_cluster(&mut self, cluster: &Cluster, prune: bool) -> anyhow::Result<()> {
        let in_files: HashMap<Key, usize> =
            self.resources.iter().enumerate().map(|(i, (declared, _))| (declared.key.clone(), i)).collect();
        let mentioned = self.mentioned();
        self.drift = Some(BTreeMap::new());
        for kind in Kind::ALL {
            for object in cluster.list(kind).await? {
                let key = object.key(kind);
                if kind == Kind::Engine {
                    self.add_unmanaged(&key, &object.status()["unmanaged"]);
                    if !self.engines.contains_key(&key.name) {
                        let last_good =
                            object.status()["lastGoodSpec"].as_str().and_then(|json| serde_json::from_str(json).ok());
                        self.input.resources += 1;
                        self.add_engine(&key, &object.spec(), last_good, false);
                    }
                    continue;
                }
                let mut declared = object.declared(kind);
                let status = object.decode_status(&declared);
                self.add_drift(&declared, status.rest.drift.unwrap_or_default());
                if let Some((replacement, saved)) = in_files.get(&key).map(|i| &mut self.resources[*i]) {
                    anyhow::ensure!(
                        replacement.engine == declared.engine,
                        "{key} is applied with another engineRef, which cannot be changed"
                    );
                    (replacement.created, replacement.deleting, *saved) =
                        (declared.created, declared.deleting, status.saved);
                } else {
                    declared.deleting |= prune && mentioned.contains(&declared.engine);
                    self.input.resources += 1;
                    self.resources.push((declared, status.saved));
                }
            }
        }
        self.input.mentioned = mentioned;
        Ok(())
    }

    fn mentioned(&self) -> BTreeSet<String> {
        self.resources.iter().map(|(declared, _)| &declared.engine).chain(self.engines.keys()).cloned().collect()
    }

    fn add_drift(&mut self, declared: &Declared, drift: api::Drift) {
        let more = usize::try_from(drift.count).unwrap_or_default().saturating_sub(drift.items.len());
        let more = (more > 0).then(|| DriftItem {
            target: format!("{more} more, which --live shows"),
            field: String::new(),
            desired: String::new(),
            observed: String::new(),
        });
        let rows = drift.items.into_iter().chain(more).map(|item| DriftRow { resource: declared.key.clone(), item });
        self.drift.get_or_insert_default().entry(declared.engine.clone()).or_default().extend(rows);
    }

    fn add_unmanaged(&mut self, engine: &Key, published: &Value) {
        let Ok(mut unmanaged) = api::decode::<Unmanaged>(published) else { return };
        let shown = unmanaged.items.iter().filter(|item| item.exempt.is_none()).count();
        let more = usize::try_from(unmanaged.count).unwrap_or_default().saturating_sub(shown);
        unmanaged
            .unseen
            .extend((more > 0).then(|| format!("the Engine's status leaves out {more} more, which --live shows")));
        self.unmanaged.insert(engine.name.clone(), unmanaged);
    }

    fn add_manifest(&mut self, Decoded { key, body, mut findings, origin }: Decoded) {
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
        match body {
            Body::Engine(spec) => self.add_engine(&key, &spec, None, explained),
            Body::Resource(declared) => {
                if let Some(cause) = declared.spec.as_ref().err().filter(|_| !explained) {
                    findings.problem(Reason::InvalidSpec, "spec", format!("cannot be read: {cause}"));
                }
                self.resources.push((declared, SavedState::default()));
            }
        }
        self.input.report(&key, findings);
    }

    /// Checks and adds an Engine. A refused one is still used to check its resources, so that one run shows every
    /// problem.
    fn add_engine(&mut self, key: &Key, spec: &Value, last_good: Option<EngineSpec>, explained: bool) {
        let decoded = api::decode::<EngineSpec>(spec);
        let mut findings = decoded.as_ref().map(engines::check).unwrap_or_default();
        if let Some(cause) = decoded.as_ref().err().filter(|_| !explained) {
            findings.problem(Reason::InvalidSpec, "spec", format!("cannot be read: {cause}"));
        }
        self.engines.insert(key.name.clone(), last_good.filter(|_| !findings.problems.is_empty()).or(decoded.ok()));
        self.input.report(key, findings);
    }

    pub fn finish(mut self) -> Input {
        for (name, spec) in &self.engines {
            if let Some((spec, product)) = spec.as_ref().and_then(|spec| Some((spec, engines::product_of(spec)?))) {
                let engine_input = EngineInput {
                    name: name.clone(),
                    product,
                    catalog: Catalog::new(spec.clone(), product.rules),
                    from_file: self.input.origins.contains_key(&Key::engine(name)),
                    published_unmanaged: self.unmanaged.remove(name),
                    published_drift: self.drift.as_mut().map(|drift| drift.remove(name).unwrap_or_default()),
                };
                self.input.engine_inputs.insert(name.clone(), engine_input);
            }
        }
        for (declared, saved) in self.resources {
            if let Some(engine_input) = self.input.engine_inputs.get_mut(&declared.engine) {
                engine_input.catalog.put(declared, Some(saved));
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
        for engine_input in self.input.engine_inputs.values_mut() {
            engine_input.catalog.admit();
        }
        self.input
    }
}
