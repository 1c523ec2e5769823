//! HTTP as every engine needs it: credentials, one request budget, retries of reads, and errors that leak nothing.

mod auth;
mod budget;
mod clock;
mod daily;
mod reply;

use std::sync::Arc;
use std::time::Duration;

pub use auth::{Auth, ClientCredentials, ClientProof};
pub use budget::{Budget, giving_way, in_background};
use clock::EngineClock;
pub use daily::{DAY, DailyBudget, counting};
use jiff::Timestamp;
pub use reply::Reply;
use reqwest::{Method, RequestBuilder, StatusCode};
use secrecy::ExposeSecret;
use url::Url;

use super::{CallOutcome, Connection, EngineError, Result, Supervisor};

const TRIES: u32 = 3;
const TIMEOUT: Duration = Duration::from_mins(1);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// For a 429 that does not say how long to wait.
const DEFAULT_PAUSE: Duration = Duration::from_secs(20);

/// A client for one base URL.
#[derive(Clone)]
pub struct Http {
    client: reqwest::Client,
    base: Url,
    auth: Auth,
    budget: Arc<Budget>,
    clock: Arc<EngineClock>,
    supervisor: Arc<dyn Supervisor>,
}

impl Http {
    pub fn new(connection: &Connection, base: &str, auth: Auth, budget: Arc<Budget>) -> Result<Self> {
        let base = Url::parse(base)
            .map_err(|error| EngineError::unavailable(format!("the engine's URL is invalid: {error}")))?;
        let mut builder = reqwest::Client::builder()
            .user_agent(concat!("flowgrant/", env!("CARGO_PKG_VERSION")))
            .timeout(TIMEOUT)
            .connect_timeout(CONNECT_TIMEOUT)
            // A redirect would carry the credentials elsewhere.
            .redirect(reqwest::redirect::Policy::none());
        if let Some(pem) = connection.credentials.get("ca.crt") {
            let roots = reqwest::Certificate::from_pem_bundle(pem.expose_secret().as_bytes())
                .ok()
                .filter(|roots| !roots.is_empty());
            builder =
                builder.tls_certs_merge(roots.ok_or_else(|| {
                    EngineError::unavailable("ca.crt in the Engine's Secret holds no PEM certificate")
                })?);
        }
        let client = builder
            .build()
            .map_err(|error| EngineError::unavailable(format!("cannot set up TLS: {}", root_cause(&error))))?;
        Ok(Self { client, base, auth, budget, clock: Arc::default(), supervisor: connection.supervisor.clone() })
    }

    /// The same client under other credentials.
    #[must_use]
    pub fn with_auth(&self, auth: Auth) -> Self {
        Self { auth, ..self.clone() }
    }

    /// Where a query for changes since our `time` must start, by the engine's clock. `slack` is how long the engine
    /// may take from stamping a change until reads show it.
    pub fn start_of_changes(&self, time: Timestamp, slack: Duration) -> Timestamp {
        let time = self.clock.at(time);
        time.checked_sub(slack).unwrap_or(time)
    }

    /// A request below the base URL. Each segment is escaped, so that a name stays one segment.
    pub fn request(&self, method: Method, segments: &[&str]) -> RequestBuilder {
        let mut url = self.base.clone();
        if let Ok(mut path) = url.path_segments_mut() {
            // The URL standard drops `.` and `..`, even escaped, which would address the parent.
            path.pop_if_empty().extend(
                segments.iter().map(|segment| if matches!(*segment, "." | "..") { "\u{fffd}" } else { segment }),
            );
        }
        self.client.request(method, url)
    }

    pub fn get(&self, segments: &[&str]) -> RequestBuilder {
        self.request(Method::GET, segments)
    }

    /// A request for a link that the engine gave, such as the next page. It must not lead to another server.
    pub fn follow(&self, method: Method, link: &str) -> Result<RequestBuilder> {
        let url = self.base.join(link).ok().filter(|url| url.origin() == self.base.origin());
        Ok(self
            .client
            .request(method, url.ok_or_else(|| EngineError::unavailable("the engine gave a link to another server"))?))
    }

    /// Sends a request that changes nothing, whatever its method, and retries it on a passing fault.
    pub async fn read(&self, request: RequestBuilder) -> Result<Reply> {
        self.send(request, false).await
    }

    /// Sends a write. It is repeated only if the engine refused it unread, with 429 or an expired token.
    pub async fn write(&self, request: RequestBuilder) -> Result<Reply> {
        self.send(request, true).await
    }

    async fn send(&self, request: RequestBuilder, writes: bool) -> Result<Reply> {
        let mut tries = 0;
        loop {
            tries += 1;
            let attempt = request
                .try_clone()
                .ok_or_else(|| EngineError::unavailable("a value cannot be put in an HTTP request"))?;
            self.supervisor.waited_for_budget(self.budget.acquire().await?);
            // After the wait, so that the token is fresh when it is sent.
            let (attempt, token) = self.auth.sign(attempt, &self.client).await?;
            if writes && !self.supervisor.may_write() {
                return Err(EngineError::unavailable("this process may not write to the engine"));
            }
            let result = Reply::fetch(attempt).await;
            self.supervisor.call_ended(outcome(&result));
            if let Some(date) = result.as_ref().ok().and_then(|reply| reply.date("date")) {
                self.clock.record(date, Timestamp::now());
            }
            let status = result.as_ref().ok().map(|reply| reply.status);
            let pause = result.as_ref().ok().and_then(Reply::retry_after);
            if status == Some(StatusCode::TOO_MANY_REQUESTS)
                || pause.is_some() && status == Some(StatusCode::SERVICE_UNAVAILABLE)
            {
                self.budget.pause(pause.unwrap_or(DEFAULT_PAUSE));
            }
            let again = match status {
                Some(StatusCode::TOO_MANY_REQUESTS) if tries == TRIES => {
                    return Err(EngineError::Throttled(pause.unwrap_or(DEFAULT_PAUSE)));
                }
                Some(StatusCode::TOO_MANY_REQUESTS) => true,
                Some(StatusCode::UNAUTHORIZED) => tries == 1 && self.auth.discard(token).await,
                None
                | Some(StatusCode::BAD_GATEWAY | StatusCode::SERVICE_UNAVAILABLE | StatusCode::GATEWAY_TIMEOUT) => {
                    !writes
                }
                Some(_) => false,
            };
            if !again || tries == TRIES {
                return result;
            }
            tokio::time::sleep(Duration::from_millis(u64::from(tries) * fastrand::u64(50..150))).await;
        }
    }
}

fn outcome(result: &Result<Reply>) -> CallOutcome {
    match result.as_ref().map(|reply| reply.status) {
        Ok(StatusCode::TOO_MANY_REQUESTS) => CallOutcome::Throttled,
        Ok(status) if status.is_success() => CallOutcome::Success,
        Ok(status) if status.is_server_error() => CallOutcome::ServerError,
        Ok(_) => CallOutcome::ClientError,
        Err(_) => CallOutcome::NoReply,
    }
}

/// The innermost error, which says what happened without the URL.
fn root_cause(error: &reqwest::Error) -> String {
    let causes = std::iter::successors(std::error::Error::source(error), |cause| cause.source());
    causes.last().map_or_else(|| "no reply".to_owned(), ToString::to_string)
}
