//! Reads time-limited roles, which the instance keeps apart from a user's other roles.

use std::collections::HashMap;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;

use super::reading::warn_of_hidden;
use super::table::{Row, Select, Tables};
use crate::api::Reason;
use crate::engines::servicenow::model::{ANY_ROLE, MAYBE_TIME_LIMITED, TIME_LIMITED};
use crate::engines::{EngineError, Result};
use crate::plan::{Object, Observed};

/// Only `user` is confirmed. The other columns are named after the fields of the documented form.
const SELECT: Select<'static> =
    Select::of("sys_user_has_role_time_limited", &["user"]).wanting(&["role.name", "active", "start_time", "end_time"]);

/// The rows by user, if all could be read.
pub struct TimeLimited(Option<HashMap<String, Vec<Row>>>);

impl TimeLimited {
    pub async fn read(tables: &Tables, observed: &mut Observed) -> Result<Self> {
        let rows = match tables.list(SELECT).await {
            Ok(listing) if listing.complete => listing.rows,
            Ok(_) | Err(EngineError::Rejected(Reason::Forbidden, _)) => {
                warn_of_hidden(observed, SELECT.table);
                return Ok(Self(None));
            }
            // Older releases have no such table.
            Err(EngineError::Rejected(..)) => Vec::new(),
            Err(error) => return Err(error),
        };
        let mut by_user = HashMap::<String, Vec<Row>>::new();
        for row in rows {
            by_user.entry(row.text("user").to_owned()).or_default().push(row);
        }
        Ok(Self(Some(by_user)))
    }

    pub fn add_to(&self, id: &str, user: Object) -> Object {
        let Some(by_user) = &self.0 else { return user };
        let (mut certain, mut possible) = (Vec::new(), Vec::new());
        for row in by_user.get(id).into_iter().flatten() {
            match (is_in_force(row, Timestamp::now()), row.get("role.name")) {
                (Some(false), _) | (_, Some("")) => {}
                (Some(true), Some(role)) => certain.push(role),
                (_, role) => possible.push(role.unwrap_or(ANY_ROLE)),
            }
        }
        user.with(TIME_LIMITED, certain).with(MAYBE_TIME_LIMITED, possible)
    }
}

/// `None` if the row does not show enough to tell. The Table API gives stored times in UTC.
fn is_in_force(row: &Row, now: Timestamp) -> Option<bool> {
    let time = |column| Offset::UTC.to_timestamp(row.get(column)?.parse::<DateTime>().ok()?).ok();
    let conditions = [
        row.get("active").map(|active| active != "false"),
        time("start_time").map(|start| start <= now),
        time("end_time").map(|end| now < end),
    ];
    if conditions.contains(&Some(false)) { Some(false) } else { conditions.iter().all(Option::is_some).then_some(true) }
}
