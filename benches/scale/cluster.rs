//! Many resources in the API server: making them, timing the operator on them, and the bare client to compare with.

use std::time::{Duration, Instant};

use futures::{StreamExt, stream};
use kube::api::ListParams;
use serde_json::{Value, json};

use crate::population::Resource;
use crate::support::{Bed, ENGINE, GRANT, Operator, POLICY, ROLE, condition, in_seconds};

const QUIET: Duration = Duration::from_secs(3);

pub async fn for_each<'a, T>(items: &'a [T], at_once: usize, work: impl AsyncFn(&'a T)) {
    stream::iter(items).for_each_concurrent(at_once, |item| work(item)).await;
}

/// The seconds that `work` would take for all of `items` at the best of `concurrencies`, each tried on an equal share.
pub async fn best_time<'a, T>(items: &'a [T], concurrencies: &[usize], work: impl AsyncFn(&'a T)) -> f64 {
    let mut best = f64::MAX;
    for (share, at_once) in items.chunks(items.len().div_ceil(concurrencies.len())).zip(concurrencies) {
        let start = Instant::now();
        for_each(share, *at_once, &work).await;
        best = best.min(start.elapsed().as_secs_f64() * items.len() as f64 / share.len() as f64);
    }
    best
}

pub async fn create(bed: &Bed, resources: &[Resource]) {
    for_each(resources, 32, async |(kind, name, spec)| bed.apply(kind, name, spec.clone()).await).await;
}

async fn write(bed: &Bed, (kind, name, _): &Resource, finalizers: Value, status: Value) {
    bed.patch(kind, name, json!({"metadata": {"finalizers": finalizers}})).await;
    bed.patch_status(kind, name, status).await;
}

/// The seconds that it takes to write a finalizer and a one-condition status to each.
pub async fn bare_client(bed: &Bed, resources: &[Resource]) -> f64 {
    let ready = json!({"type": "Ready", "status": "True", "reason": "Done", "lastTransitionTime": in_seconds(0)});
    let status = json!({"observedGeneration": 1, "conditions": [ready]});
    best_time(resources, &[8, 16, 32, 64], async |resource| {
        write(bed, resource, json!(["example.com/bare"]), status.clone()).await;
    })
    .await
}

/// Leaves them as if they had just been created with these finalizers.
pub async fn reset(bed: &Bed, resources: &[Resource], finalizers: &Value) {
    for_each(resources, 32, async |resource| write(bed, resource, finalizers.clone(), Value::Null).await).await;
}

/// Deletes them without the operator.
pub async fn remove(bed: &Bed, resources: &[Resource]) {
    for_each(resources, 32, async |(kind, name, _)| {
        bed.patch(kind, name, json!({"metadata": {"finalizers": null}})).await;
        bed.begin_deleting(kind, name).await;
    })
    .await;
}

/// The number of writes that the whole cluster has had. The API server's own Lease adds one every ten seconds.
pub async fn revision(bed: &Bed) -> u64 {
    let list = bed.locate(ENGINE, "").0.list_metadata(&ListParams::default().limit(1)).await.unwrap();
    list.metadata.resource_version.unwrap().parse().unwrap()
}

/// Starts an operator, and returns it with the seconds until its last write, once every resource is Ready.
///
/// A watch on every resource would cost the API server as much as the operator's does, so the revision is polled.
pub async fn converge(bed: &Bed) -> (Operator, f64) {
    let (start, mut seen) = (Instant::now(), revision(bed).await);
    let (operator, mut last_write) = (bed.operator(), start);
    let mut times = std::collections::BTreeMap::new();
    let mut checked = start;
    loop {
        tokio::time::sleep(Duration::from_millis(100)).await;
        let now = revision(bed).await;
        if std::mem::replace(&mut seen, now) != now {
            last_write = Instant::now();
            times.insert(now, start.elapsed().as_secs_f64());
        } else if last_write.elapsed() > QUIET && checked < last_write {
            checked = Instant::now();
            let objects = objects(bed).await;
            let Some(waiting) = objects.iter().find(|object| condition(object, "Ready")["status"] != "True") else {
                let versions = objects
                    .iter()
                    .map(|object| object["metadata"]["resourceVersion"].as_str().unwrap().parse::<u64>().unwrap());
                return (operator, *times.range(versions.max().unwrap()..).next().unwrap().1);
            };
            assert!(start.elapsed() < Duration::from_mins(15), "{waiting:#}");
        }
    }
}

pub async fn objects(bed: &Bed) -> Vec<Value> {
    let mut objects = Vec::new();
    for kind in [ROLE, POLICY, GRANT] {
        objects.extend(bed.list(kind).await.into_iter().map(|object| json!(object)));
    }
    objects
}
