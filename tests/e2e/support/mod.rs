mod bed;
mod command;
mod operator;
mod proxy;

use std::time::{Duration, Instant};

pub use bed::*;
pub use command::*;
pub use operator::*;
pub use proxy::*;
use serde_json::{Value, json};

/// Only a failing test waits this long. No test asserts that anything is quick.
pub const PATIENCE: Duration = Duration::from_mins(2);

pub fn testbed_var(name: &str) -> String {
    std::env::var(name)
        .unwrap_or_else(|_| panic!("{name} is not set: run make test, or make up and source .testbed/env"))
}

/// Waits until `check` holds.
pub async fn eventually(what: &str, mut check: impl AsyncFnMut() -> bool) {
    let start = Instant::now();
    while !check().await {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

pub fn user(name: &str) -> Value {
    json!({"kind": "User", "name": name})
}

pub fn service_user(name: &str) -> Value {
    json!({"kind": "ServiceUser", "name": name})
}

pub fn role(name: &str) -> Value {
    json!({"kind": "Role", "name": name})
}

pub fn builtin(name: &str) -> Value {
    json!({"kind": "BuiltinRole", "name": name})
}

/// `base` with the fields of `more` laid over it, as a JSON merge patch does.
#[expect(clippy::needless_pass_by_value, reason = "callers write both with json!")]
pub fn with(mut base: Value, more: Value) -> Value {
    json_patch::merge(&mut base, &more);
    base
}

/// Waits until a time from [`in_seconds`] has passed.
pub async fn until_past(time: &str) {
    let time: jiff::Timestamp = time.parse().unwrap();
    eventually("that time has passed", async || jiff::Timestamp::now() > time).await;
}

/// A subject with a start and an expiry.
pub fn between(subject: Value, starts_at: &str, expires_at: &str) -> Value {
    with(subject, json!({"startsAt": starts_at, "expiresAt": expires_at}))
}

/// A time for `expiresAt`.
pub fn in_seconds(seconds: i64) -> String {
    jiff::Timestamp::from_second(jiff::Timestamp::now().as_second() + seconds).unwrap().to_string()
}
