//! The operator among many resources, on the real API server.

use serde_json::{Value, json};

use crate::process::peak_memory;
use crate::site::Site;
use crate::standin::is_write;
use crate::{TURNS, cluster, compare, latency, median_pair, population, restart};

const MAX_MEMORY_MIB: f64 = 75.0;

/// Compares cold starts with the bare client, on resources that lack the finalizer and on ones that were created with
/// it, as the chart's `finalizerPolicy` has them.
pub async fn cold() {
    let mut site = Site::mixed(10_000).await;
    let (mut without_policy, mut with_policy) = (Vec::new(), Vec::new());
    for _ in 0..TURNS {
        let baseline = cluster::bare_client(&site.bed, &site.resources).await;
        println!("  the bare client: {baseline:.1} s");
        for (finalizers, pairs) in
            [(json!(["flowgrant.dev/revoke"]), &mut with_policy), (Value::Null, &mut without_policy)]
        {
            site.renew_engine().await;
            cluster::reset(&site.bed, &site.resources, &finalizers).await;
            pairs.push((site.converge().await.1, baseline));
        }
        cluster::reset(&site.bed, &site.resources, &Value::Null).await;
    }
    for (measure, pairs) in [
        ("cold convergence of 10,000 resources, beside two writes for each", without_policy),
        ("the same, with the finalizer added at creation", with_policy),
    ] {
        let (seconds, baseline) = median_pair(pairs);
        compare(measure, seconds, baseline, "s", 1.5);
    }
    site.remove().await;
}

pub async fn converged() {
    let site = Site::mixed(10_000).await;
    let (bed, (operator, _)) = (&site.bed, site.converge().await);
    let versions = bed.versions().await;
    let writes = operator.writes().len();
    site.scan().await;
    let mut noise = operator.writes().len() - writes;
    compare("peak memory while converging and scanning", peak_memory(operator.pid()), MAX_MEMORY_MIB, "MiB", 1.0);
    drop(operator);

    let operator = site.watched_operator().await;
    noise += bed.proxy.take_calls().iter().filter(|call| is_write(call)).count();
    site.scan().await;
    let calls = bed.proxy.take_calls();
    noise += calls.iter().filter(|call| is_write(call)).count();
    noise += bed.versions().await.iter().zip(&versions).filter(|(now, before)| now != before).count();
    println!("writes to the engine and the resources when converged, over three scans and a restart: {noise}");
    compare("calls for a scan of 5,000 flows, beside one for each", calls.len() as f64, 5000.0, "calls", 0.02);
    restart::run(&site, operator).await;

    let operator = site.watched_operator().await;
    bed.proxy.take_calls();
    latency::run(&site, &operator).await;
    let measure = "peak memory after a restart, while scanning without a pause";
    compare(measure, peak_memory(operator.pid()), MAX_MEMORY_MIB, "MiB", 1.0);
    drop(operator);
    site.remove().await;
}

pub async fn growth() {
    let mut results = Vec::new();
    for total in [5000, 50_000] {
        let site = Site::mixed(total).await;
        let (operator, seconds) = site.converge().await;
        site.scan().await;
        results.push((seconds, peak_memory(operator.pid())));
        if let [(small_seconds, small_memory), (seconds, memory)] = results[..] {
            compare("converging 50,000 resources, beside 5,000", seconds, small_seconds, "s", 12.0);
            compare("the operator's memory at 50,000 resources, beside 5,000", memory, small_memory, "MiB", 12.0);
        }
        drop(operator);
        site.remove().await;
    }
}

pub async fn shapes() {
    for (shape, flows, resources) in population::awkward_shapes() {
        let site = Site::new(1000, flows, resources).await;
        let (operator, seconds) = cluster::converge(&site.bed).await;
        let largest =
            cluster::objects(&site.bed).await.iter().map(|object| object["status"].to_string().len()).max().unwrap();
        println!(
            "{shape}: Ready in {seconds:.1} s, {:.0} MiB, largest status {} KiB",
            peak_memory(operator.pid()),
            largest / 1024
        );
        drop(operator);
        site.remove().await;
    }
}
