//! What can go wrong with one call.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use axum::body::{Bytes, to_bytes};
use axum::http::response::Parts;
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};

use crate::support::*;

/// How old a stale reply may be. Every adapter allows for more.
const LAG: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// SIGKILL, before or after the call goes through.
    Kill,
    LoseReply,
    TooManyRequests,
    ServerError,
    HalfPage,
    ExpiredToken,
    StaleRead,
}

impl Fault {
    pub const ALL: [Self; 8] = [
        Self::Kill,
        Self::LoseReply,
        Self::TooManyRequests,
        Self::ServerError,
        Self::HalfPage,
        Self::ExpiredToken,
        Self::StaleRead,
        Self::Kill,
    ];

    /// The reply of a server that did not act on the call.
    pub fn refusal(self) -> Option<Response> {
        match self {
            Self::TooManyRequests => Some(([("retry-after", "1")], json_reply(429, &json!({}))).into_response()),
            Self::ServerError => Some(json_reply(500, &json!({}))),
            Self::ExpiredToken => Some(json_reply(401, &json!({}))),
            _ => None,
        }
    }
}

/// A reply that can be given more than once.
#[derive(Clone)]
pub struct Reply(Parts, Bytes);

impl Reply {
    pub async fn of(response: Response) -> Self {
        let (parts, body) = response.into_parts();
        Self(parts, to_bytes(body, usize::MAX).await.unwrap_or_default())
    }

    pub fn whole(self) -> Response {
        Response::from_parts(self.0, self.1.into())
    }

    /// Half of the rows, where the reply says how many there should be. Otherwise half of the bytes.
    pub fn halved(self) -> Response {
        let Self(parts, body) = self;
        let mut page: Value = serde_json::from_slice(&body).unwrap_or_default();
        let counted = parts.headers.contains_key("x-total-count")
            || ["count", "totalCount", "total_entries"].iter().any(|total| page[total].is_number());
        let body = match page
            .as_object_mut()
            .and_then(|page| page.values_mut().find_map(Value::as_array_mut))
            .filter(|_| counted)
        {
            Some(rows) => {
                rows.truncate(rows.len() / 2);
                page.to_string().into()
            }
            None => body.slice(..body.len() / 2),
        };
        Self(parts, body).whole()
    }
}

/// The last reply to each read, for a replica that lags.
#[derive(Default)]
pub struct History(HashMap<(String, Bytes), (Instant, Reply)>);

impl History {
    pub fn record(&mut self, call: &Call, reply: &Reply) {
        self.0.insert((call.path.clone(), call.body.clone()), (Instant::now(), reply.clone()));
    }

    pub fn recent(&self, call: &Call) -> Option<Reply> {
        self.0
            .get(&(call.path.clone(), call.body.clone()))
            .filter(|(at, _)| at.elapsed() < LAG)
            .map(|(_, reply)| reply.clone())
    }
}
