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
    let details = &body["error"]["details"];
    let named = TELLING.into_iter().filter_map(|name| {
        let texts: Vec<&str> = details[name].as_array()?.iter().filter_map(Value::as_str).collect();
        Some(format!("{name}: {}", texts.join(", ")))
    });
    let violations = [details, &body["error"]].into_iter().filter_map(|it| it["constraintViolations"].as_array());
    let faults = body["errorsMap"].as_object().into_iter().flat_map(serde_json::Map::values);
    let messages = [&body["error"], &body].into_iter().chain(violations.flatten()).map(|it| &it["message"]);
    let messages = messages.chain(faults).filter_map(Value::as_str).map(str::to_owned);
    let cause = named.chain(messages).collect::<Vec<_>>().join("; ");
    // A message may quote the token that it refuses.
    let is_token = |word: &str| ["eyJ", "dt0"].into_iter().any(|start| word.contains(start));
    let words: Vec<&str> = cause.split_whitespace().map(|word| if is_token(word) { "..." } else { word }).collect();
    Some(words.join(" ").chars().filter(|c| !c.is_control()).take(MAX_CAUSE_LENGTH).collect())
        .filter(|_| !words.is_empty())
}

/// As [`Reply::success`], with the cause that Dynatrace gives.
pub fn accepted(reply: Reply) -> Result<Reply> {
    let Some(cause) = reply.status.is_client_error().then(|| cause(&reply)).flatten() else { return reply.success() };
    match reply.status.as_u16() {
        400 | 422 => Err(EngineError::rejected(Reason::Unsupported, format!("Dynatrace refuses it: {cause}"))),
        403 => Err(EngineError::unavailable(format!("the credentials lack a right for {}: {cause}", reply.call))),
        _ => reply.success().map_err(|error| match error {
            EngineError::Rejected(reason, status) => EngineError::rejected(reason, format!("{status}: {cause}")),
            other => EngineError::unavailable(format!("{other}: {cause}")),
        }),
    }
}

/// A deletion has worked if the object is gone, whoever removed it.
pub fn removed(reply: Reply) -> Result<()> {
    if is_absent(&reply) { Ok(()) } else { accepted(reply).map(drop) }
}

/// What to tell the Engine's owner, if a probe was forbidden.
pub fn missing_right(reply: Reply, fix: &str) -> Result<Option<String>> {
    if !is(&reply, StatusCode::FORBIDDEN) {
        return accepted(reply).map(|_| None);
    }
    Ok(Some(cause(&reply).map_or_else(|| fix.to_owned(), |cause| format!("{fix} ({cause})"))))
}
