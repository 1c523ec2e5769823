use jiff::Timestamp;

use super::Target;
use crate::api::{InventoryGrant, InventoryItem, Ownership};

/// What a resource wants in one field of some objects.
#[derive(Clone, Debug, PartialEq)]
pub struct Claim {
    pub item: InventoryItem,
    pub state: ClaimState,
}

#[derive(Clone, Debug, PartialEq)]
pub enum ClaimState {
    Active,
    /// It cannot be applied, for a reason that is reported already. Those of its values that are in the inventory
    /// stay; the rest of the inventory for that field is revoked.
    Blocked,
    /// No API writes this field. A difference is drift, and the text tells a person how to mend it.
    Manual(String),
    /// Not a grant, but a fact that the resource must remember. Its values enter the inventory, and nothing is
    /// written. The engine must show the field as empty, so that forgetting them writes nothing either.
    Noted,
}

impl Claim {
    /// An empty claim on one object. Without values, an exclusive claim says that the field must be empty.
    pub fn on(target: &Target, field: impl Into<String>, ownership: Ownership) -> Self {
        Self::on_each(&target.kind, [target.id.clone()], field, ownership)
    }

    /// The same claim on many objects, which the inventory stores once.
    pub fn on_each(
        kind: &str,
        ids: impl IntoIterator<Item = String>,
        field: impl Into<String>,
        ownership: Ownership,
    ) -> Self {
        let item = InventoryItem {
            kind: kind.to_owned(),
            targets: ids.into_iter().collect(),
            field: field.into(),
            ownership,
            grants: Vec::new(),
            replaced: None,
        };
        Self { item, state: ClaimState::Active }
    }

    #[must_use]
    pub fn value(self, value: impl Into<String>, expires_at: Option<Timestamp>) -> Self {
        self.values([(value.into(), expires_at)])
    }

    #[must_use]
    pub fn values(mut self, grants: impl IntoIterator<Item = (String, Option<Timestamp>)>) -> Self {
        self.item.grants.extend(grants.into_iter().map(|(value, expires_at)| InventoryGrant { value, expires_at }));
        self
    }

    #[must_use]
    pub fn blocked(self) -> Self {
        Self { state: ClaimState::Blocked, ..self }
    }

    #[must_use]
    pub fn noted(self) -> Self {
        Self { state: ClaimState::Noted, ..self }
    }

    #[must_use]
    pub fn manual(self, instruction: impl Into<String>) -> Self {
        Self { state: ClaimState::Manual(instruction.into()), ..self }
    }
}

pub(super) fn targets(item: &InventoryItem) -> impl Iterator<Item = Target> {
    item.targets.iter().map(|id| Target::new(item.kind.clone(), id))
}
