//! The privileges of managed roles, kept between scans. They rarely change, and each role costs a request.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::time::Instant;

use super::odata::Id;
use crate::plan::Values;

const KEPT_FOR: Duration = Duration::from_hours(1);

/// A role's privileges, and those that Dataverse adds by itself.
pub type Privileges = [Values; 2];

#[derive(Default)]
pub struct ManagedRoles(Mutex<HashMap<Id, (Instant, Privileges)>>);

impl ManagedRoles {
    fn lock(&self) -> MutexGuard<'_, HashMap<Id, (Instant, Privileges)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// `None` unless they were read within the last hour.
    pub fn recent(&self, role: &Id) -> Option<Privileges> {
        self.lock().get(role).filter(|(read, _)| read.elapsed() < KEPT_FOR).map(|(_, privileges)| privileges.clone())
    }

    pub fn remember(&self, role: &Id, privileges: &Privileges) {
        self.lock().insert(role.clone(), (Instant::now(), privileges.clone()));
    }
}
