//! The parts of a status that tell of access which no resource gives.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Unmanaged {
    /// How many role holders, keys and open workflows there are. Those that are `exempt` are not counted.
    pub count: i64,
    /// The first of them, with the exempt ones last.
    pub items: Vec<UnmanagedItem>,
    /// What could not be read. Unless this is empty, there may be more.
    pub unseen: Vec<String>,
    /// What such a list never shows on this engine, however well the reads went.
    pub caveats: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
pub struct UnmanagedItem {
    /// Why it cannot be revoked, as for the operator's own identity.
    pub exempt: Option<String>,
    /// A `RoleHolder`, a hand-made `Key`, or an open `Workflow` that no policy selects.
    pub kind: UnmanagedKind,
    /// Who or what it is.
    pub name: String,
    /// What it has or allows, in words that follow its name.
    pub access: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
pub enum UnmanagedKind {
    RoleHolder,
    Key,
    Workflow,
}

impl UnmanagedKind {
    pub const ALL: [Self; 3] = [Self::RoleHolder, Self::Key, Self::Workflow];
}

/// A whole sentence, without its full stop.
impl std::fmt::Display for UnmanagedItem {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} {}", self.name, self.access)?;
        self.exempt.iter().try_for_each(|why| write!(f, ", and {why}"))
    }
}

/// One revoked grant, and the ways in that it has left.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RemainingAccess {
    /// The kind of object that held the grant.
    pub kind: String,
    /// The object's id. If the grant was on several workflows, this is one of them.
    pub target: String,
    /// The setting that held it.
    pub field: String,
    /// The grant, as the engine held it.
    pub value: String,
    /// The keys, groups and global rights that still give access. Each leaves this list once the engine shows it gone.
    #[serde(default)]
    pub ways_in: Vec<String>,
    /// What no read can confirm or rule out, such as a session. It is listed until the spec is next edited.
    #[serde(default)]
    pub possible_ways_in: Vec<String>,
}

impl RemainingAccess {
    pub fn all_ways_in(&self) -> impl Iterator<Item = &String> {
        self.ways_in.iter().chain(&self.possible_ways_in)
    }
}
