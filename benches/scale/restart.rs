//! From the operator's start to the revocation of a grant that expired while it was down.

use std::time::{Duration, Instant};

use futures::FutureExt;
use serde_json::json;
use tokio::sync::mpsc;

use crate::population::{person, viewing};
use crate::site::{Site, marks_a_scan};
use crate::standin::is_write;
use crate::support::{GRANT, Operator, POLICY, ROLE, in_seconds, until_past, user, with};
use crate::{compare, median_pair};

const RESTARTS: usize = 5;
const SCAN_DELAY: Duration = Duration::from_mins(1);

/// Takes a converged site with its watched operator.
pub async fn run(site: &Site, mut operator: Operator) {
    let (bed, mut pairs) = (&site.bed, Vec::new());
    for turn in 0..RESTARTS {
        // The policies are spread over the list, so that no place in it is favoured.
        let (name, expiry) = (format!("policy-{}", 999 + turn * 1000), in_seconds(6));
        let timed = with(viewing(user(&person(0))), json!({"expiresAt": expiry}));
        bed.edit(POLICY, &name, json!({"access": [timed]})).await;
        bed.ready(POLICY, &name).await;
        operator.terminate().await;
        until_past(&expiry).await;

        let start = Instant::now();
        futures::future::join_all([ROLE, POLICY, GRANT].map(|kind| bed.list(kind))).await;
        let baseline = start.elapsed().as_secs_f64();

        let (sender, mut writes) = mpsc::unbounded_channel();
        bed.proxy.intercept(move |call, forward| {
            _ = is_write(&call).then(|| sender.send(Instant::now()));
            if marks_a_scan(&call) { tokio::time::sleep(SCAN_DELAY).then(|()| forward).boxed() } else { forward }
        });
        let start = Instant::now();
        let starting = bed.operator();
        let seconds = (writes.recv().await.unwrap() - start).as_secs_f64();
        println!("  {seconds:.2} s beside {baseline:.2} s");
        pairs.push((seconds, baseline));

        drop(starting);
        bed.proxy.heal();
        operator = bed.operator();
        site.scan().await;
    }
    let (seconds, baseline) = median_pair(pairs);
    compare(
        "from start to a revocation among 10,000, with a slow scan, beside listing them",
        seconds,
        baseline,
        "s",
        1.5,
    );
}
