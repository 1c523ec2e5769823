//! Dataverse's error codes in our own words, since its messages hold ids and times that change from try to try.

use std::time::Duration;

use reqwest::StatusCode;
use serde_json::Value;

use crate::api::Reason;
use crate::engines::http::Reply;
use crate::engines::{EngineError, Result};

pub const NOT_FOUND: &str = "0x80040217";
pub const DUPLICATE: &str = "0x80040237";
pub const APPLICATION_HAS_A_USER: &str = "0x8004f511";
pub const LACKS_PRIVILEGE: &str = "0x80040220";
const DEFAULT_PAUSE: Duration = Duration::from_secs(20);
const MAX_PAUSE: Duration = Duration::from_hours(1);

fn error_field(reply: &Reply, field: &str) -> Option<String> {
    if reply.status.is_success() {
        return None;
    }
    Some(serde_json::from_slice::<Value>(&reply.body).ok()?.get("error")?.get(field)?.as_str()?.to_owned())
}

fn code(reply: &Reply) -> Option<String> {
    let code = error_field(reply, "code")?.to_lowercase();
    code.strip_prefix("0x")
        .is_some_and(|hex| hex.len() == 8 && hex.chars().all(|c| c.is_ascii_hexdigit()))
        .then_some(code)
}

pub fn is(reply: &Reply, codes: &[&str]) -> bool {
    code(reply).is_some_and(|code| codes.contains(&code.as_str()))
}

/// The reply if it is a success.
pub fn check(reply: Reply) -> Result<Reply> {
    // Only a part of a batch gets here with this status.
    if reply.status == StatusCode::TOO_MANY_REQUESTS {
        let pause = reply.header("retry-after").and_then(|seconds| seconds.parse().ok()).map(Duration::from_secs);
        return Err(EngineError::Throttled(pause.unwrap_or(DEFAULT_PAUSE).min(MAX_PAUSE)));
    }
    let Some(code) = code(&reply) else { return reply.success() };
    if let Some((reason, cause)) = lasting(&code) {
        return Err(EngineError::rejected(reason, cause));
    }
    let privilege = named_privilege(&reply).unwrap_or_else(|| "a privilege".to_owned());
    Err(EngineError::unavailable(match code.as_str() {
        "0x80072560" => "the credentials' application has no application user in this environment".to_owned(),
        LACKS_PRIVILEGE => format!("the credentials lack {privilege}"),
        "0x80048306" => "the credentials lack a right on that row".to_owned(),
        "0x80040231" => format!("the user or team lacks {privilege}"),
        "0x80042f09" | "0x80042f0a" => "the user or team has no security role".to_owned(),
        "0x80041409" | "0x8004140d" => "the user or team has moved to another business unit".to_owned(),
        // Most refusals come as a 400 that a change elsewhere can mend, and this one may be of a revocation.
        _ => format!("{} was answered with {} and the code {code}", reply.call, reply.status),
    }))
}

fn lasting(code: &str) -> Option<(Reason, &'static str)> {
    Some(match code {
        "0x8004500c" => (
            Reason::Unsupported,
            "Dataverse will not reassign this flow while it is on, and flowgrant never switches a flow off",
        ),
        "0x8004f508" => (Reason::Unsupported, "a column is not secured; enable column security on it first"),
        "0x8004140b" => (Reason::Unsupported, "a privilege does not allow that depth"),
        "0x80041d44" | "0x80041d51" => (Reason::Unsupported, "support users and their role cannot be assigned"),
        "0x80048331" | "0x80048340" => (Reason::Unsupported, "an access team holds no roles and owns no rows"),
        "0x80041403" => (Reason::Conflict, "the business unit has another role with that name"),
        "0x80041d30" | "0x80041d2f" => (Reason::Forbidden, "the environment would lose its last administrator"),
        _ => return None,
    })
}

fn named_privilege(reply: &Reply) -> Option<String> {
    let message = error_field(reply, "message")?;
    let mut words = message.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.find(|word| word.starts_with("prv") && word.len() <= 128).map(str::to_owned)
}
