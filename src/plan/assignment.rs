//! Who holds the engine's own roles, whoever gave them.

use super::Target;
use crate::grants::{Asker, View};

/// One holder's hold on one of the engine's own roles.
#[derive(Debug)]
pub struct Assignment {
    /// The holder as a Role would name it. `also` has the other names of the same account, and no groups or roles.
    pub holder: Asker,
    /// The role, as `includes` would name it.
    pub role: String,
    /// The hand-made key that has the role. `holder` is then whom the key acts as, and no Role can give it.
    pub key: Option<String>,
    /// Taking `value` out of this field of `target` revokes the role.
    pub target: Target,
    pub field: String,
    pub value: String,
    /// Why it is never revoked, in words that follow the holder's name: `is the operator's own identity`.
    pub exemption: Option<String>,
}

impl Assignment {
    /// Whether some Role gives it.
    pub fn is_declared(&self, view: View<'_>) -> bool {
        self.key.is_none() && view.gives_builtin_role(&self.holder, &self.role)
    }

    /// `User erin`, or `the key ci of erin`.
    pub fn holder_name(&self) -> String {
        let holder = &self.holder.subject;
        self.key.as_ref().map_or_else(|| holder.to_string(), |key| format!("the key {key} of {}", holder.name))
    }
}

/// The assignments that a reading shows. Those of roles that flowgrant made and still manages are left out.
#[derive(Debug, Default)]
pub struct Assignments {
    pub seen: Vec<Assignment>,
    /// The reads that failed or were partial, each in a sentence. While there is one, `exclusive` revokes nothing.
    pub failures: Vec<String>,
    /// The holders that a scan never shows, each in a sentence.
    pub unlisted: Vec<String>,
}
