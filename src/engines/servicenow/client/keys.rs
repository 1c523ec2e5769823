//! Reads the API keys and OAuth clients that act as a user. No column with a secret is asked for.

use super::table::{ID, Select, Tables};
use crate::api::Reason;
use crate::engines::servicenow::model::{KEY, USER};
use crate::engines::{EngineError, Result};
use crate::plan::{Object, Observed, Target};

const TABLES: [(&str, &str); 2] = [("api_key", "API key"), ("oauth_entity", "OAuth client")];

pub async fn read(tables: &Tables, observed: &mut Observed) -> Result<()> {
    let mut is_complete = true;
    for (table, what) in TABLES {
        let (rows, complete) = match tables.list(Select::of(table, &["name", "user"]).wanting(&["active"])).await {
            Ok(listing) => (listing.rows, listing.complete),
            // A table is missing unless its plugin is active.
            Err(EngineError::Rejected(reason, _)) => (Vec::new(), reason != Reason::Forbidden),
            Err(error) => return Err(error),
        };
        is_complete &= complete;
        for row in rows.iter().filter(|row| row.get("active") != Some("false") && !row.text("user").is_empty()) {
            let key = Object::named(format!("{} ({what})", row.text("name"))).with(USER, [row.text("user")]);
            observed.insert(Target::new(KEY, format!("{table}/{}", row.text(ID))), key);
        }
    }
    if is_complete {
        observed.mark_listed(KEY);
    }
    Ok(())
}
