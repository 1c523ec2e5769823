//! Sits between the operator and an engine: records every call, and injects faults.

use std::sync::{Arc, Mutex};

use axum::Router;
use axum::body::{Body, Bytes};
use axum::extract::Request;
use axum::http::{HeaderMap, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures::FutureExt;
use futures::future::BoxFuture;
use tempfile::NamedTempFile;
use tokio_util::task::AbortOnDropHandle;

use super::testbed_var;

#[derive(Clone, Debug)]
pub struct Call {
    pub method: Method,
    /// With the query.
    pub path: String,
    pub headers: HeaderMap,
    pub body: Bytes,
}

/// Passes the call to the engine when it is awaited.
pub type Forward = BoxFuture<'static, Response>;
type Hook = Arc<dyn Fn(Call, Forward) -> BoxFuture<'static, Response> + Send + Sync>;

#[derive(Default)]
struct State {
    calls: Mutex<Vec<Call>>,
    hook: Mutex<Option<Hook>>,
}

#[derive(Default)]
pub struct Proxy {
    state: Arc<State>,
    servers: Mutex<Vec<Server>>,
}

/// An HTTP server on a free loopback port, until it is dropped.
pub struct Server {
    pub url: String,
    _task: AbortOnDropHandle<()>,
}

impl Server {
    pub async fn start(router: Router) -> Self {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let listener = axum::serve::ListenerExt::tap_io(listener, |stream| _ = stream.set_nodelay(true));
        Self {
            url,
            _task: AbortOnDropHandle::new(tokio::spawn(async { axum::serve(listener, router).await.unwrap() })),
        }
    }
}

impl Proxy {
    /// The URL at which the proxy stands for `upstream`. An engine with several hosts asks once for each.
    pub async fn before(&self, upstream: &str) -> String {
        self.serve(upstream, reqwest::Client::builder()).await
    }

    /// A kubeconfig that reaches the test bed's API server through the proxy.
    pub async fn before_cluster(&self) -> NamedTempFile {
        let mut config: serde_json::Value =
            serde_json::from_slice(&std::fs::read(testbed_var("KUBECONFIG")).unwrap()).unwrap();
        let cluster = &mut config["clusters"][0]["cluster"];
        let roots = reqwest::Certificate::from_pem_bundle(
            &std::fs::read(cluster["certificate-authority"].as_str().unwrap()).unwrap(),
        );
        let url = self
            .serve(cluster["server"].as_str().unwrap(), reqwest::Client::builder().tls_certs_only(roots.unwrap()))
            .await;
        *cluster = serde_json::json!({"server": url});
        let file = NamedTempFile::new().unwrap();
        std::fs::write(&file, config.to_string()).unwrap();
        file
    }

    async fn serve(&self, upstream: &str, client: reqwest::ClientBuilder) -> String {
        let client = client.redirect(reqwest::redirect::Policy::none()).build().unwrap();
        let (state, upstream) = (self.state.clone(), upstream.to_owned());
        let handle = async move |request: Request| {
            let (mut parts, body) = request.into_parts();
            // A hosted engine routes by its own name. A stand-in builds its links from the one that it is called by.
            if upstream.starts_with("https:") {
                parts.headers.remove(header::HOST);
            }
            let Ok(body) = axum::body::to_bytes(body, usize::MAX).await else {
                return StatusCode::BAD_REQUEST.into_response();
            };
            let call = Call { method: parts.method, path: parts.uri.to_string(), headers: parts.headers.clone(), body };
            state.calls.lock().unwrap().push(call.clone());
            let request = client.request(call.method.clone(), format!("{upstream}{}", call.path));
            let forward = relay(request.headers(parts.headers).body(call.body.clone())).boxed();
            let hook = state.hook.lock().unwrap().clone();
            // In a task, so that a call goes through even if the operator dies while it waits.
            tokio::spawn(if let Some(hook) = hook { hook(call, forward) } else { forward }).await.unwrap()
        };
        let server = Server::start(Router::new().fallback(handle)).await;
        self.servers.lock().unwrap().push_mut(server).url.clone()
    }

    /// From now on `hook` answers every call, with or without forwarding it.
    pub fn intercept<F>(&self, hook: impl Fn(Call, Forward) -> F + Send + Sync + 'static)
    where
        F: Future<Output = Response> + Send + 'static,
    {
        *self.state.hook.lock().unwrap() = Some(Arc::new(move |call, forward| hook(call, forward).boxed()));
    }

    /// Answers the calls that `which` picks with `reply`, and forwards the rest.
    pub fn answer(
        &self,
        which: impl Fn(&Call) -> bool + Send + Sync + 'static,
        reply: impl Fn() -> Response + Send + Sync + 'static,
    ) {
        self.intercept(move |call, forward| if which(&call) { std::future::ready(reply()).boxed() } else { forward });
    }

    pub fn heal(&self) {
        *self.state.hook.lock().unwrap() = None;
    }

    /// The calls since this was last asked.
    pub fn take_calls(&self) -> Vec<Call> {
        std::mem::take(&mut self.state.calls.lock().unwrap())
    }
}

async fn relay(request: reqwest::RequestBuilder) -> Response {
    let Ok(reply) = request.send().await else { return broken_connection() };
    let (status, mut headers) = (reply.status(), reply.headers().clone());
    for hop in [header::CONNECTION, header::TRANSFER_ENCODING, header::CONTENT_LENGTH] {
        headers.remove(hop);
    }
    if reply.url().query().is_some_and(|query| query.contains("watch=true")) {
        let chunks = futures::stream::try_unfold(reply, async |mut reply| {
            Ok::<_, reqwest::Error>(reply.chunk().await?.map(|chunk| (chunk, reply)))
        });
        return (status, headers, Body::from_stream(chunks)).into_response();
    }
    reply.bytes().await.map_or_else(|_| broken_connection(), |body| (status, headers, body).into_response())
}

/// The reply of a server whose clock is ahead by this many hours.
pub fn dated_ahead(mut reply: Response, hours: i64) -> Response {
    let time = jiff::Timestamp::now() + jiff::SignedDuration::from_hours(hours);
    let date = jiff::fmt::rfc2822::DateTimePrinter::new().timestamp_to_rfc9110_string(&time).unwrap();
    reply.headers_mut().insert(header::DATE, date.parse().unwrap());
    reply
}

/// The connection closes without a whole reply.
pub fn broken_connection() -> Response {
    Body::from_stream(futures::stream::iter([Err::<Bytes, _>(std::io::Error::other("cut"))])).into_response()
}

pub fn html_page(status: u16) -> Response {
    (StatusCode::from_u16(status).unwrap(), axum::response::Html("<html><body>Please sign in</body></html>"))
        .into_response()
}

pub fn json_reply(status: u16, body: &serde_json::Value) -> Response {
    (StatusCode::from_u16(status).unwrap(), axum::Json(body)).into_response()
}
