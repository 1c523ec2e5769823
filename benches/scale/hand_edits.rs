//! How long a hand edit lasts in the real Keep with an Engine's default settings, and what looking for one costs.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axum::http::{HeaderMap, Method};
use axum::response::Response;
use serde_json::json;

use crate::compare;
use crate::real_keep::KeepSite;
use crate::support::{Bed, Call, ENGINE, eventually};

const EDITS: usize = 200;
const DEFAULT_SCAN_INTERVAL: Duration = Duration::from_mins(5);
/// After this long without a change, a poll brings no workflow.
const QUIET: Duration = Duration::from_secs(20);

struct Exchange {
    call: Call,
    ended: Instant,
    /// In both directions, with the headers.
    bytes: usize,
}

impl Exchange {
    fn is_poll(&self) -> bool {
        String::from_utf8_lossy(&self.call.body).contains("last_updated >=")
    }
}

fn record(bed: &Bed) -> Arc<Mutex<Vec<Exchange>>> {
    let size =
        |headers: &HeaderMap| headers.iter().map(|(name, value)| name.as_str().len() + value.len()).sum::<usize>();
    let exchanges = Arc::<Mutex<Vec<Exchange>>>::default();
    let recorded = exchanges.clone();
    bed.proxy.intercept(move |call, forward| {
        let recorded = recorded.clone();
        async move {
            let (head, body) = forward.await.into_parts();
            let body = axum::body::to_bytes(body, usize::MAX).await.unwrap();
            let bytes = call.path.len() + size(&call.headers) + call.body.len() + size(&head.headers) + body.len();
            recorded.lock().unwrap().push(Exchange { call, ended: Instant::now(), bytes });
            Response::from_parts(head, body.into())
        }
    });
    exchanges
}

/// Takes a converged site whose operator calls through the proxy.
pub async fn run(site: &KeepSite) {
    let bed = &site.bed;
    bed.edit(ENGINE, &bed.id, json!({"interval": null, "pollInterval": null})).await;
    bed.scan().await;
    tokio::time::sleep(QUIET).await;
    let exchanges = record(bed);
    let take = || std::mem::take(&mut *exchanges.lock().unwrap());

    tokio::time::sleep(QUIET).await;
    let at_rest = take();
    let polls = at_rest.iter().filter(|exchange| exchange.is_poll()).count();
    let poll = at_rest.iter().map(|exchange| exchange.bytes).sum::<usize>() as f64 / polls as f64;
    bed.reconcile(ENGINE, &bed.id).await;
    let scan: usize = take().iter().filter(|exchange| !exchange.is_poll()).map(|exchange| exchange.bytes).sum();
    compare("bytes of a poll that finds no change, beside a scan", poll, scan as f64, "bytes", 0.01);

    let (mut rng, mut edited) = (fastrand::Rng::with_seed(1), HashMap::new());
    for workflow in site.workflows.iter().step_by(site.workflows.len() / EDITS) {
        tokio::time::sleep(Duration::from_millis(rng.u64(..600))).await;
        edited.insert(format!("/workflows{workflow}"), Instant::now());
        site.rewrite(workflow, |yaml| yaml.replace("alice@", "mallory@")).await;
    }
    let mut times = Vec::new();
    eventually("every edit is undone", async || {
        let repairs = take().into_iter().filter(|exchange| exchange.call.method == Method::PUT);
        times.extend(repairs.filter_map(|repair| Some(repair.ended - edited.remove(&repair.call.path)?)));
        edited.is_empty()
    })
    .await;
    times.sort();
    println!("  median {:.1?}, longest {:.1?}", times[EDITS / 2], times[EDITS - 1]);
    let (p99, interval) = (times[EDITS * 99 / 100].as_secs_f64(), DEFAULT_SCAN_INTERVAL.as_secs_f64());
    compare("from a hand edit to its repair in Keep, p99, beside the scan interval", p99, interval, "s", 0.05);
}
