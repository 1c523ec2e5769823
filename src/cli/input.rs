//! The resources that a command works on: from files, or else from the cluster.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context as _, bail};
use foldhash::HashMap;
use jiff::Timestamp;
use rayon::prelude::*;

use super::diagnostic::Diagnostic;
use crate::api::{Key, Unmanaged};
use crate::engines::Product;
use crate::grants::{Catalog, Findings, View, listing};
use crate::manifests::Origin;
use crate::plan::{Context, InFlight, Observed, Plan, Planner, TargetIndex};
use crate::review::{DriftRow, warn_of_escalations};

/// One Engine, with its resources admitted.
pub struct EngineInput {
    pub name: String,
    pub product: &'static Product,
    pub catalog: Catalog,
    /// Whether the Engine's own spec came from a file, and not from the cluster.
    pub from_file: bool,
    /// The drift that the resources' statuses report, if the cluster was read.
    pub published_drift: Option<Vec<DriftRow>>,
    /// The unmanaged access in the Engine's status, if the cluster was read.
    pub published_unmanaged: Option<Unmanaged>,
}

impl EngineInput {
    /// Plans every resource, as the operator's first round would.
    pub fn plan(&self, observed: &Observed, now: Timestamp) -> Plan {
        self.planner(observed, now).plan(&self.catalog.keys(), &mut TargetIndex::default(), InFlight::NOTHING)
    }

    pub fn planner<'a>(&'a self, observed: &'a Observed, now: Timestamp) -> Planner<'a> {
        Planner { cx: Context { view: View::of(&self.catalog, now), observed }, engine: self.product.rules }
    }
}

#[derive(Default)]
pub struct Input {
    pub engine_inputs: BTreeMap<String, EngineInput>,
    /// The problems found while reading. [`Self::check`] adds those of admission and planning.
    pub diagnostics: Vec<Diagnostic>,
    pub resources: usize,
    /// The Engines that the files name, if the cluster was read too.
    pub(super) mentioned: BTreeSet<String>,
    /// The place in its file of each resource that came from one.
    pub(super) origins: HashMap<Key, Origin>,
}

impl Input {
    pub fn report(&mut self, key: &Key, findings: Findings) {
        self.diagnostics.extend(Diagnostic::all(key, self.origins.get(key), findings));
    }

    /// Adds all that the operator would say without asking an engine, and sorts the diagnostics by place.
    pub fn check(&mut self, now: Timestamp) {
        let assumed = Observed::assumed();
        for engine_input in self.engine_inputs.values() {
            let planner = engine_input.planner(&assumed, now);
            let mut findings =
                planner.review(|| warn_of_escalations(planner.cx.view, engine_input.product.access_reader));
            findings.extend(planner.review_upcoming());
            let found = findings.into_par_iter().filter(|(_, findings)| *findings != Findings::default());
            self.diagnostics.par_extend(found.flat_map_iter(|(key, mut findings)| {
                let origin = self.origins.get(&key);
                if origin.is_some() && engine_input.catalog.get(&key).is_some_and(|entry| entry.declared.spec.is_err())
                {
                    // The schema check has already reported, with a position, why the spec cannot be decoded.
                    findings.problems.clear();
                }
                Diagnostic::all(&key, origin, findings).collect::<Vec<_>>()
            }));
        }
        self.diagnostics.sort_by(|a, b| {
            (&a.file, a.line, &a.resource, a.severity).cmp(&(&b.file, b.line, &b.resource, b.severity))
        });
    }

    /// The first thing in the files that is unreadable or refused. In the cluster, the last good spec stays in force.
    pub fn first_error(&self) -> Option<String> {
        let unreadable = self.diagnostics.iter().find(|it| it.is_error() && it.file.is_some()).map(Diagnostic::brief);
        unreadable.or_else(|| {
            // A conflict with what the cluster holds is an answer to report, and no fault in the file.
            let catalogs = self.engine_inputs.values().map(|engine_input| &engine_input.catalog);
            let entries = catalogs.flat_map(|it| it.entries().filter(|entry| !it.is_refused_for_conflict(entry)));
            let refused = entries.filter_map(|entry| Some((&entry.declared.key, entry.findings.problems.first()?)));
            let (key, problem) = refused.filter(|(key, _)| self.origins.contains_key(key)).min()?;
            Some(format!("{key}: {problem}"))
        })
    }

    /// Fails if a file cannot be understood, since a skipped restriction would make any answer unsafe.
    pub fn require_readable(&self) -> anyhow::Result<()> {
        match self.first_error() {
            Some(first) => bail!("{first} (flowgrant validate shows every error)"),
            None => Ok(()),
        }
    }

    /// The Engine with this name, or else all that were asked about.
    pub fn chosen(&self, name: Option<&str>) -> anyhow::Result<Vec<&EngineInput>> {
        if name.is_some() || self.engine_inputs.is_empty() {
            return Ok(vec![self.engine_input(name)?]);
        }
        Ok(self
            .engine_inputs
            .values()
            .filter(|it| self.mentioned.is_empty() || self.mentioned.contains(&it.name))
            .collect())
    }

    /// The Engine with this name, or the only one.
    pub fn engine_input(&self, name: Option<&str>) -> anyhow::Result<&EngineInput> {
        let known = || listing(self.engine_inputs.keys(), 10);
        match (name, self.engine_inputs.first_key_value()) {
            (_, None) => bail!("there is no Engine"),
            (Some(name), _) => self
                .engine_inputs
                .get(name)
                .with_context(|| format!("there is no Engine {name}; there are {}", known())),
            (None, Some((_, only))) if self.engine_inputs.len() == 1 => Ok(only),
            (None, _) => bail!("there are several Engines: choose one of {} with --engine", known()),
        }
    }
}
