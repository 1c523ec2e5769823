//! Which flows and shares have changed lately. Role assignments have no time of change, and a deleted share no row.

use std::collections::BTreeSet;
use std::time::Duration;

use jiff::Timestamp;
use serde::Deserialize;

use super::errors;
use super::odata::{Api, Id, List};
use super::tables::{FLOWS, GROUPS, MACHINES};
use crate::engines::Result;
use crate::plan::Target;

/// A row is stamped before its transaction commits.
const CLOCK_SLACK: Duration = Duration::from_secs(10);

#[derive(Deserialize)]
struct Flow {
    workflowid: Id,
}

#[derive(Deserialize)]
struct Share {
    objectid: Id,
    objecttypecode: String,
}

pub async fn changed_since(api: &Api, since: Timestamp) -> Result<BTreeSet<Target>> {
    let since = api.http.start_of_changes(since, CLOCK_SLACK).strftime("%Y-%m-%dT%H:%M:%SZ").to_string();
    let flows: Vec<Flow> = api.rows(&FLOWS.list().filter(format!("modifiedon ge {since}"))).await?;

    let tables = [&FLOWS, &MACHINES, &GROUPS];
    let of_ours = tables.map(|table| format!("objecttypecode eq '{}'", table.name)).join(" or ");
    let shares = List::of("principalobjectaccessset", "objectid,objecttypecode")
        .filter(format!("({of_ours})"))
        .filter(format!("changedon ge {since}"));
    // Where this table is closed to us, shares are left to the scans, which ask each row.
    let shares: Vec<Share> = api.rows_unless(&shares, &[errors::LACKS_PRIVILEGE]).await?.unwrap_or_default();

    let flows = flows.iter().map(|flow| (FLOWS.name, &flow.workflowid));
    let rows = flows.chain(shares.iter().map(|share| (share.objecttypecode.as_str(), &share.objectid)));
    // A share does not say whether its flow is a cloud flow or a desktop flow.
    let targets = rows.flat_map(|(name, id)| {
        let kinds = tables.into_iter().filter(move |table| table.name == name).flat_map(|table| table.kinds);
        kinds.map(move |kind| Target::new(*kind, id.as_str()))
    });
    Ok(targets.collect())
}
