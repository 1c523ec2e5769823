//! An engine's present access, whoever granted it.

use super::Setting;
use crate::api::{GrantSpec, PolicySpec, RoleSpec, Verb};
use crate::grants::{Asker, Attributes, Decision};
use crate::plan::{Observed, Query, Target};

/// A question about the engine as it is.
#[derive(Clone, Copy, Debug)]
pub enum Ask<'a> {
    Workflow(Verb, &'a Target),
    Use(&'a str),
    Permission(&'a str, &'a Attributes),
}

/// An engine's access as specs, without `engineRef` and `mode`. Planning them against the same reading changes nothing.
#[derive(Debug, Default)]
pub struct Imported {
    /// Each under a name that is already valid for an object and unique, so that other specs can refer to it.
    pub roles: Vec<(String, RoleSpec)>,
    pub grants: Vec<(String, GrantSpec)>,
    pub policies: Vec<ImportedPolicy>,
    /// All that no spec can express, one sentence each. Nothing is dropped without one.
    pub left_out: Vec<String>,
}

/// One workflow's access. Those with equal specs are grouped later.
#[derive(Debug)]
pub struct ImportedPolicy {
    pub workflow: Target,
    /// The workflow's settings, with `workflows` left empty.
    pub spec: PolicySpec,
}

/// How to read one engine's access out of a scan, for `import` and `--live`.
pub trait AccessReader: Sync {
    /// What must be read beyond a scan. It is asked again after each read, until it wants nothing new.
    fn wanted(&self, _observed: &Observed) -> Query {
        Query::default()
    }

    fn import(&self, observed: &Observed) -> Imported;

    /// Every user and service user, each with their groups, the engine's roles that they hold, and any other name
    /// that leads only to their account.
    fn people(&self, observed: &Observed) -> Vec<Asker>;

    /// What the engine would decide now, or `None` if it does not show enough to tell. `asker` is one of `people`.
    fn decide(&self, observed: &Observed, asker: &Asker, ask: Ask<'_>) -> Option<Decision>;

    /// The permissions and built-in roles with which a workflow's editor can also take away its restriction.
    fn restriction_editors(&self) -> &'static [&'static str] {
        &[]
    }

    /// The permissions whose holder can give themselves any other, since the engine lets them grant what they lack.
    fn self_granting_permissions(&self) -> &'static [&'static str] {
        &[]
    }

    /// Whether a workflow that runs as a person goes on doing so after someone else has edited it.
    fn edits_keep_a_person_as_actor(&self) -> bool {
        true
    }

    /// How to edit the engine's workflow files. `None` unless it loads workflows from files.
    fn definitions(&self) -> Option<&dyn Definitions> {
        None
    }
}

/// Reads and edits the files that an engine loads its workflows from, for `render`.
pub trait Definitions {
    /// The name of the workflow in a file, or `None` if the file holds something else.
    fn name(&self, text: &str) -> Result<Option<String>, String>;

    /// The file with these settings, and all else as it was. A file that has them already comes back unchanged.
    fn write(&self, text: &str, settings: &[Setting]) -> Result<String, String>;
}
