//! From an edit of a resource to the write that it causes in the engine.

use std::ops::Range;
use std::time::{Duration, Instant};

use serde_json::json;
use tokio::sync::mpsc;

use crate::population::{person, viewing};
use crate::site::{Site, marks_a_scan};
use crate::standin::is_write;
use crate::support::{ENGINE, Operator, POLICY, user, with};
use crate::{cluster, compare};

const EDITS: usize = 1000;
const EDITS_IN_A_TURN: usize = 100;

/// A large site that scans without a pause takes turns with a small one at rest. The other's operator is frozen.
pub async fn run(large: &Site, busy: &Operator) {
    let small = Site::mixed(100).await;
    drop(cluster::converge(&small.bed).await);
    let idle = small.watched_operator().await;
    idle.freeze().await;
    large.bed.edit(ENGINE, &large.bed.id, json!({"interval": "1s"})).await;
    small.bed.proxy.take_calls();

    let (mut ours, mut baseline) = (Vec::new(), Vec::new());
    for first in (0..EDITS).step_by(EDITS_IN_A_TURN) {
        let edits = first..first + EDITS_IN_A_TURN;
        ours.extend(time_edits(large, busy, edits.clone()).await);
        baseline.extend(time_edits(&small, &idle, edits).await);
    }
    let measure = "edit to engine write, p99, among 10,000 while scanning, beside 100 at rest";
    compare(measure, p99_in_milliseconds(large, ours), p99_in_milliseconds(&small, baseline), "ms", 1.5);
    small.remove().await;
}

/// Thaws the operator for some edits. Returns the time from sending each until its first write arrives at the engine.
async fn time_edits(Site { bed, .. }: &Site, operator: &Operator, edits: Range<usize>) -> Vec<Duration> {
    operator.signal("CONT");
    // It has the other site's events to catch up on.
    tokio::time::sleep(Duration::from_secs(1)).await;
    let (sender, mut writes) = mpsc::unbounded_channel();
    bed.proxy.intercept(move |call, forward| {
        _ = is_write(&call).then(|| sender.send(Instant::now()));
        forward
    });
    let mut times = Vec::new();
    for edit in edits {
        let (name, subject) = (format!("policy-{}", edit % 50), user(&person(edit / 50 % 10)));
        let start = Instant::now();
        let share = with(viewing(subject), json!({"verbs": ["view", "edit"]}));
        bed.edit(POLICY, &name, json!({"access": [share]})).await;
        times.push(writes.recv().await.unwrap() - start);
        bed.ready(POLICY, &name).await;
        while writes.try_recv().is_ok() {}
    }
    bed.proxy.heal();
    operator.freeze().await;
    times
}

fn p99_in_milliseconds(site: &Site, mut times: Vec<Duration>) -> f64 {
    times.sort();
    let scans = site.bed.proxy.take_calls().into_iter().filter(marks_a_scan).count();
    println!("  median {:.1?}, p90 {:.1?}, scans meanwhile: {scans}", times[EDITS / 2], times[EDITS * 9 / 10]);
    times[EDITS * 99 / 100].as_secs_f64() * 1000.0
}
