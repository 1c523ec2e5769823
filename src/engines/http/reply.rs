use std::time::Duration;

use jiff::Timestamp;
use jiff::fmt::rfc2822::DateTimeParser;
use reqwest::header::{HeaderMap, RETRY_AFTER};
use reqwest::{RequestBuilder, StatusCode};
use serde::de::DeserializeOwned;

use super::root_cause;
use crate::api::Reason;
use crate::engines::{EngineError, Result};

const MAX_BODY_BYTES: usize = 64 * 1024 * 1024;
const MAX_PAUSE: Duration = Duration::from_hours(1);

/// A whole reply, of any status. It has no `Debug`: its body may hold secrets.
pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
    /// `GET /workflows`, for messages.
    pub call: String,
}

impl Reply {
    pub(super) async fn fetch(request: RequestBuilder) -> Result<Self> {
        let (client, request) = request.build_split();
        let request = request.map_err(|_| EngineError::unavailable("a value cannot be put in an HTTP request"))?;
        let call = format!("{} {}", request.method(), request.url().path());
        let host = request.url().authority().to_owned();
        let failed =
            |error: reqwest::Error| EngineError::unavailable(format!("no answer from {host}: {}", root_cause(&error)));
        let mut response = client.execute(request).await.map_err(failed)?;
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(failed)? {
            if body.len() + chunk.len() > MAX_BODY_BYTES {
                return Err(EngineError::unavailable(format!(
                    "the reply to {call} is larger than {} MiB",
                    MAX_BODY_BYTES >> 20
                )));
            }
            body.extend_from_slice(&chunk);
        }
        Ok(Self { status: response.status(), headers: std::mem::take(response.headers_mut()), body, call })
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    pub fn date(&self, header: &str) -> Option<Timestamp> {
        DateTimeParser::new().parse_timestamp(self.header(header)?.trim()).ok()
    }

    pub(super) fn retry_after(&self) -> Option<Duration> {
        let seconds = self.header(RETRY_AFTER.as_str())?.trim().parse().ok().map(Duration::from_secs);
        let until_date = || self.date(RETRY_AFTER.as_str())?.duration_since(Timestamp::now()).try_into().ok();
        seconds.or_else(until_date).map(|pause| pause.min(MAX_PAUSE))
    }

    fn is_html(&self) -> bool {
        self.body.trim_ascii_start().starts_with(b"<")
    }

    /// The reply if it is a 2xx from the API, and otherwise an error that says nothing of its body.
    pub fn success(self) -> Result<Self> {
        let answered = format!("{} was answered with {}", self.call, self.status);
        Err(match self.status.as_u16() {
            502..=504 if self.is_html() => {
                EngineError::unavailable(format!("{answered} by a proxy or an ingress, which cannot reach the engine"))
            }
            _ if self.is_html() => {
                EngineError::unavailable(format!("{answered} and an HTML page, so not by the engine's API"))
            }
            200..300 => return Ok(self),
            300..400 => EngineError::unavailable(format!("{answered}; redirects are not followed, so check the URL")),
            401 => EngineError::unavailable(format!("{answered}: the engine does not accept the credentials")),
            403 => EngineError::unavailable(format!("{answered}: the credentials lack a right")),
            400 | 405 | 415 | 422 | 501 => EngineError::rejected(Reason::Unsupported, answered),
            _ => EngineError::unavailable(answered),
        })
    }

    /// The body of a 2xx. The decoder's own message is left out, since it quotes the body.
    pub fn json<T: DeserializeOwned>(self) -> Result<T> {
        let reply = self.success()?;
        serde_json::from_slice(&reply.body).map_err(|_| {
            EngineError::unavailable(format!("the reply to {} is not what this API documents", reply.call))
        })
    }
}
