//! Our resources, read from files as kubectl would read them, each with its place in its file.

mod decoding;
pub mod git;
mod layout;
mod schema;
mod source;
#[cfg(test)]
mod tests;
mod time;
mod writing;
mod yaml;

use std::sync::Arc;

pub use layout::{Layout, Position};
use rayon::prelude::*;
use serde_json::Value;
pub use source::{Source, find, gather, read_bytes};
pub use writing::{escape, to_yaml};

use crate::api::{self, API_VERSION, GROUP, Key, Kind, Reason};
use crate::grants::{Findings, Problem, did_you_mean};

/// Where an object came from.
#[derive(Debug)]
pub struct Origin {
    pub source: Arc<Source>,
    pub layout: Layout,
}

/// One of our resources, checked against its CRD's schema.
#[derive(Debug)]
pub struct Manifest {
    pub key: Key,
    pub created: Option<jiff::Timestamp>,
    /// The spec without its unknown fields, so that the other checks can still run. `findings` reports those fields.
    pub spec: Value,
    pub findings: Findings,
    pub origin: Origin,
}

/// A part of a file that cannot be read as a resource.
#[derive(Debug)]
pub struct Unreadable {
    pub source: Arc<Source>,
    pub position: Position,
    pub problem: Problem,
}

/// What `keep` makes of each of our resources, in order. Other kinds are skipped. `namespace` is for those without.
///
/// Parsing is most of the work on a large input, so it is spread over the cores, and `keep` with it.
pub fn read_all<T: Send>(
    sources: &[Arc<Source>],
    namespace: &str,
    keep: impl Fn(Manifest) -> T + Sync,
) -> Vec<Result<T, Unreadable>> {
    let pieces = sources.iter().flat_map(|source| yaml::pieces(&source.text).into_iter().map(move |it| (source, it)));
    let read_piece = |(source, piece)| {
        let mut found = Vec::with_capacity(1);
        read(source, piece, namespace, &mut |result| found.push(result.map(&keep)));
        found
    };
    pieces.collect::<Vec<_>>().into_par_iter().flat_map_iter(read_piece).collect()
}

fn read(
    source: &Arc<Source>,
    piece: yaml::Piece<'_>,
    namespace: &str,
    found: &mut dyn FnMut(Result<Manifest, Unreadable>),
) {
    for document in yaml::documents(piece) {
        match document {
            Ok((value, layout)) => read_object(source, value, layout, namespace, found),
            Err(error) => {
                let mut problem = Problem::new(Reason::InvalidSpec, "", error.message);
                problem.help(error.help);
                found(Err(Unreadable { source: source.clone(), position: error.position, problem }));
            }
        }
    }
}

fn read_object(
    source: &Arc<Source>,
    mut object: Value,
    mut layout: Layout,
    namespace: &str,
    found: &mut dyn FnMut(Result<Manifest, Unreadable>),
) {
    if object["kind"].as_str().is_some_and(|kind| kind.ends_with("List")) && object["items"].is_array() {
        (object, layout) = (object["items"].take(), layout.into_field("items"));
    }
    if let Value::Array(items) = object {
        return items
            .into_iter()
            .zip(layout.into_items())
            .for_each(|(item, layout)| read_object(source, item, layout, namespace, found));
    }
    match identify(&object) {
        Ok(None) => {}
        Ok(Some(kind)) => found(Ok(manifest(kind, object, Origin { source: source.clone(), layout }, namespace))),
        Err(problem) => {
            found(Err(Unreadable { source: source.clone(), position: layout.position_of(&problem.path), problem }));
        }
    }
}

/// The kind of a flowgrant resource, or `None` for any other object. One that is nearly ours is an error, since
/// skipping it would hide a restriction.
fn identify(object: &Value) -> Result<Option<Kind>, Problem> {
    let (api_version, name) =
        (object["apiVersion"].as_str().unwrap_or_default(), object["kind"].as_str().unwrap_or_default());
    let group = api_version.split('/').next().unwrap_or_default();
    let kind = Kind::ALL.into_iter().find(|kind| kind.as_str() == name);
    let seems_ours = || {
        did_you_mean(group, [GROUP]).is_some() || api_version.is_empty() && kind.is_some() && object["spec"].is_object()
    };
    let (path, message, help) = match kind {
        Some(kind) if api_version == API_VERSION => return Ok(Some(kind)),
        _ if !seems_ours() => return Ok(None),
        Some(_) => (
            "apiVersion",
            format!("{api_version:?} is not a version of {name}"),
            format!("write apiVersion: {API_VERSION}"),
        ),
        None => {
            let kinds = Kind::ALL.map(Kind::as_str);
            (
                "kind",
                format!("{GROUP} has no kind {name:?}"),
                did_you_mean(name, kinds).unwrap_or_else(|| format!("its kinds are {}", kinds.join(", "))),
            )
        }
    };
    let mut problem = Problem::new(Reason::InvalidSpec, path, message);
    problem.help(help);
    Err(problem)
}

fn manifest(kind: Kind, mut object: Value, origin: Origin, namespace: &str) -> Manifest {
    let mut findings = Findings::default();
    schema::check(kind, &mut object, &mut findings);
    let metadata = &object["metadata"];
    let name = metadata["name"].as_str().unwrap_or_default();
    let namespace = if kind == Kind::Engine {
        ""
    } else {
        metadata["namespace"].as_str().filter(|given| !given.is_empty()).unwrap_or(namespace)
    };
    if !api::is_object_name(name) {
        findings
            .problem(Reason::InvalidSpec, "metadata.name", format!("{} cannot be an object's name", metadata["name"]))
            .help(api::OBJECT_NAME_FORM);
    }
    let is_label = api::is_object_name(namespace) && namespace.len() <= 63 && !namespace.contains('.');
    if kind != Kind::Engine && !(is_label && (metadata["namespace"].is_string() || metadata["namespace"].is_null())) {
        let help = "use at most 63 lower-case letters, digits and -, in quotes if it looks like a number or a boolean";
        findings
            .problem(
                Reason::InvalidSpec,
                "metadata.namespace",
                format!("{} cannot be a namespace's name", metadata["namespace"]),
            )
            .help(help);
    }
    let (key, created) =
        (Key::new(kind, namespace, name), metadata["creationTimestamp"].as_str().and_then(|time| time.parse().ok()));
    Manifest { key, created, spec: object["spec"].take(), findings, origin }
}
