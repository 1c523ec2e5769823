//! Reading Dynatrace's refusals. The Automation API nests them under `error`, and the IAM API does not.

use reqwest::StatusCode;
use serde_json::Value;

use crate::api::Reason;
use crate::engines::http::Reply;
use crate::engines::{EngineError, Result};

/// The details that name a cause. The others hold ids of requests, or may quote a workflow.
const TELLING: [&str; 6] = ["missingScopes", "missingPermissions", "actor", "owner", "ownerType", "isPrivate"];
const MAX_CAUSE_LENGTH: usize = 300;

/// The API's own answer with this status, as opposed to a page from something in front of it.
pub fn is(reply: &Reply, status: StatusCode) -> bool {
    reply.status == status && (reply.body.is_empty() || serde_json::from_slice::<Value>(&reply.body).is_ok())
}

pub fn is_absent(reply: &Reply) -> bool {
    is(reply, StatusCode::NOT_FOUND)
}

fn cause(reply: &Reply) -> Option<String> {
    let body: Value = serde_json::from_slice(&reply.body).ok()?;
    let details = TELLING.into_iter().filter_map(|name| {
        let texts: Vec<&str> = body["error"]["details"][name].as_array()?.iter().filter_map(Value::as_str).collect();
        Some(format!("{name}: {}", texts.join(", ")))
    });
    let faults = body["errorsMap"].as_object().into_iter().flat_map(serde_json::Map::values);
    let flat = [&body["message"]].into_iter().chain(faults).filter_map(Value::as_str).map(str::to_owned);
    let cause = details.chain(flat).collect::<Vec<_>>().join("; ");
    Some(cause.chars().filter(|c| !c.is_control()).take(MAX_CAUSE_LENGTH).collect()).filter(|_| !cause.is_empty())
}

/// As [`Reply::success`], with the cause that Dynatrace gives.
pub fn accepted(reply: Reply) -> Result<Reply> {
    match (reply.status.as_u16(), reply.status.is_client_error().then(|| cause(&reply)).flatten()) {
        (400 | 422, Some(cause)) => {
            Err(EngineError::rejected(Reason::Unsupported, format!("Dynatrace refuses it: {cause}")))
        }
        (403, Some(cause)) => {
            Err(EngineError::unavailable(format!("the credentials lack a right for {}: {cause}", reply.call)))
        }
        _ => reply.success(),
    }
}

/// A deletion has worked if the object is gone, whoever removed it.
pub fn removed(reply: Reply) -> Result<()> {
    if is_absent(&reply) { Ok(()) } else { accepted(reply).map(drop) }
}

/// What to tell the Engine's owner, if a probe was forbidden.
pub fn missing_right(reply: Reply, fix: &str) -> Result<Option<String>> {
    if !is(&reply, StatusCode::FORBIDDEN) {
        return reply.success().map(|_| None);
    }
    Ok(Some(cause(&reply).map_or_else(|| fix.to_owned(), |cause| format!("{fix} ({cause})"))))
}
