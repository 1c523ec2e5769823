//! An engine's present access, whoever granted it.

use super::{Known, Listing, Reading, Setting};
use crate::api::{GrantSpec, PolicySpec, RoleSpec, Verb};
use crate::grants::{Asker, Attributes, Decision, Holdings, ResolvedPolicy, SubjectId};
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

/// A key or token that lets its bearer act as someone. Its secret is never here.
#[derive(Debug)]
pub struct ApiKey {
    pub name: String,
    /// Whom it acts as, under the name that `people` gives them. They may have been deleted since. If the key has
    /// roles of its own, those are in `also`.
    pub acts_as: Asker,
    /// Whether it goes on working whatever becomes of that account's roles. `decide` is then asked for `acts_as` too,
    /// and a yes counts as unmanaged access of that account.
    pub has_own_rights: bool,
}

/// What would be orphaned, or stop working, if an account went.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tie {
    /// The account itself owns this object. Owning it through a group is access, which `decide` tells.
    Owns(Target),
    /// This workflow runs with the account's rights.
    RunsAs(Target),
}

/// A workflow whose owner has left.
#[derive(Debug, serde::Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Orphan {
    pub kind: String,
    pub id: String,
    pub name: String,
    pub owner: String,
    /// In words that follow the owner's name: `is disabled`.
    pub cause: String,
    /// Those who can still look after it.
    pub co_owners: Vec<String>,
}

/// How to read one engine's access out of a scan, for `import` and `--live`.
///
/// # A review never hides access
///
/// "No" and "nobody" mean that everything which could give access was read. The types keep to that:
///
/// - Look things up through [`Reading`] and pass an [`Unknown`](super::Unknown) on with `?`. Combine decisions with
///   [`any_of`](super::any_of) and [`all_of`](super::all_of), so that an unread part counts only where it could change
///   the answer. `ok()`, `unwrap_or` and `unchecked()` are how an unread field becomes a no.
/// - Build each [`Listing`] from [`Reading::list`], and add a gap for whatever else may be missing from it.
/// - The client must record what it could not read: leave the field out, call `mark_unreadable`, or do not call
///   `mark_listed`. A reply that lacks a field is not an empty field. `Observed::warnings` are shown with every live
///   answer, but a warning alone does not make one incomplete.
///
/// The commands do the rest. They list the workflows, print every gap and cause, and set the exit code.
pub trait AccessReader: Sync {
    /// What must be read beyond a scan. It is asked again after each read, until it wants nothing new.
    fn wanted(&self, _observed: &Observed) -> Query {
        Query::default()
    }

    /// `import` adds the gaps of `people` and of the list of workflows to `left_out`. Any other unread thing is for
    /// this method to name there.
    fn import(&self, observed: &Observed) -> Imported;

    /// What a reader of an import should know of the specs that it does have, one sentence each.
    fn remarks_on(&self, _imported: &Imported, _observed: &Observed) -> Vec<String> {
        Vec::new()
    }

    /// Every user and service user, each with their groups, the engine's roles that they hold, and any other name
    /// that leads only to their account.
    ///
    /// A gap is for anyone who may have access and is not here, and for groups or roles that may be missing from
    /// someone's `also`. Without a gap, a user who is not here is told "no" for everything.
    fn people(&self, reading: Reading<'_>) -> Listing<Asker>;

    /// What the engine would decide now: yes, no, or unknown with the cause. `asker` is one of `people`, perhaps with
    /// more groups, or the `acts_as` of a key. A gap in `people` does not excuse a no: check here that their groups and
    /// roles were all read. A report asks this for every person, workflow and verb, so it must be cheap.
    fn decide(&self, reading: Reading<'_>, asker: &Asker, ask: Ask<'_>) -> Known<Decision>;

    /// The answer where it is the same whoever asks, even someone without an account: no for an archived workflow, or
    /// yes for one that needs no sign-in. It comes before `decide`, and a yes puts "anyone" in each list of who may.
    fn decide_for_anyone(&self, _reading: Reading<'_>, _ask: Ask<'_>) -> Option<Decision> {
        None
    }

    /// The likeliest answer where `decide` has none: from the workflow's settings as the engine shows them, and the roles
    /// that the resources give. `None` leaves it to the resources alone.
    fn estimate(
        &self,
        _reading: Reading<'_>,
        _holder: &Holdings<'_>,
        _ask: Ask<'_>,
        _policy: Option<&ResolvedPolicy<'_>>,
    ) -> Option<Decision> {
        None
    }

    /// Everyone's keys and tokens, but for those that a ServiceUserGrant made. Those that no API lists belong in
    /// [`Self::blind_spots`].
    fn keys(&self, reading: Reading<'_>) -> Listing<ApiKey>;

    /// What an account owns and what runs as it, for `can-i --list --live`. `asker` is one of `people`.
    fn ties(&self, reading: Reading<'_>, asker: &Asker) -> Listing<Tie>;

    /// The workflows whose owner has left, for `report --live`. `None` if the engine does not show who has left.
    fn orphans(&self, _reading: Reading<'_>) -> Option<Listing<Orphan>> {
        None
    }

    /// The ways in that no read can show even when all is well, such as sessions, each as a clause that makes sense
    /// alone. They are said with every live answer, and do not make it incomplete. So people who cannot be listed are
    /// a gap in `people`, and not a blind spot.
    fn blind_spots(&self, _reading: Reading<'_>) -> Vec<String> {
        Vec::new()
    }

    /// What could allow this although no resource does, for answers without `--live`. It completes "The engine may
    /// still allow it through". `None` only if the engine never allows it, as for a verb that it lacks.
    fn outside_git(&self, _ask: Ask<'_>) -> Option<&'static str> {
        Some("a role, a group or a right that was given by hand")
    }

    /// The other subjects by which a spec may mean this one, or all of its members. It is for answers without `--live`.
    fn other_names(&self, _subject: &SubjectId) -> Vec<SubjectId> {
        Vec::new()
    }

    /// Whether only the engine can tell what comes with one of its roles.
    fn is_opaque(&self, _builtin_role: &str) -> bool {
        false
    }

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

    /// What the usual kind of workflow acts with, if no workflow acts as its owner: `its stored connections`. Whoever
    /// may edit one can use those, unless it runs as its initiator.
    fn stored_credentials(&self) -> Option<&'static str> {
        None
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
