//! The operator on the real API server, against the Dataverse stand-in with no quota.

use std::time::{Duration, Instant};

use serde_json::json;
use tokio::sync::mpsc;

use crate::population::{self, Resource, person, viewing};
use crate::process::{control_plane_cpu_seconds, cpu_seconds, peak_memory};
use crate::standin::{CLIENT_ID, CLIENT_SECRET, StandIn, is_write};
use crate::support::{Bed, ENGINE, Operator, POLICY, user, with};
use crate::{cluster, compare};

const EDITS: usize = 500;
/// A machine's speed drifts, so the operator and the bare client take turns, and the median pair counts.
const COLD_STARTS: usize = 3;

struct Site {
    bed: Bed,
    engine: StandIn,
    resources: Vec<Resource>,
}

async fn environment(people: usize, flows: usize) -> StandIn {
    let engine = population::environment(people, flows).await;
    // The stand-in serves one call at a time, so an edit would wait for a page of 5,000 as it would not for Dataverse.
    engine.env().quirks.page_size = 500;
    engine
}

impl Site {
    async fn new(people: usize, flows: usize, resources: Vec<Resource>) -> Self {
        let site = Self { bed: Bed::new().await, engine: environment(people, flows).await, resources };
        site.bed.credentials(json!({"clientId": CLIENT_ID, "clientSecret": CLIENT_SECRET})).await;
        site.point_at(site.engine.url()).await;
        cluster::create(&site.bed, &site.resources).await;
        site
    }

    async fn mixed(total: usize) -> Self {
        Self::new(population::people_in(total), total / 2, population::mixed(total)).await
    }

    /// Takes a mixed site back to before its first convergence.
    async fn reset(&mut self) {
        let total = self.resources.len();
        self.engine = environment(population::people_in(total), total / 2).await;
        self.point_at(self.engine.url()).await;
        cluster::reset(&self.bed, &self.resources).await;
    }

    /// Returns the operator, its seconds and the bare client's.
    async fn cold_start(&self) -> (Operator, f64, f64) {
        let bed = &self.bed;
        let baseline = cluster::bare_client(bed, &self.resources).await;
        cluster::reset(bed, &self.resources).await;
        let (revision, control_plane) = (cluster::revision(bed).await, control_plane_cpu_seconds());
        let (operator, seconds) = cluster::converge(bed).await;
        println!(
            "  {seconds:.1} s beside {baseline:.1} s; {} writes to the cluster, {} to the engine; \
             CPU time: {:.1} s in the API server and etcd, {:.1} s in the operator; {:.0} MiB",
            cluster::revision(bed).await - revision,
            operator.writes().len(),
            control_plane_cpu_seconds() - control_plane,
            cpu_seconds(operator.pid()),
            peak_memory(operator.pid()),
        );
        (operator, seconds, baseline)
    }

    /// Compares cold starts, and returns the operator of the last one.
    async fn converge(&mut self) -> Operator {
        let mut pairs = Vec::new();
        loop {
            let (operator, seconds, baseline) = self.cold_start().await;
            pairs.push((seconds, baseline));
            if pairs.len() == COLD_STARTS {
                pairs.sort_by(|a, b| (a.0 / a.1).total_cmp(&(b.0 / b.1)));
                let (seconds, baseline) = pairs[COLD_STARTS / 2];
                compare(
                    "cold convergence of 10,000 resources, beside two writes for each",
                    seconds,
                    baseline,
                    "s",
                    1.5,
                );
                return operator;
            }
            drop(operator);
            self.reset().await;
        }
    }

    async fn point_at(&self, url: &str) {
        self.bed.engine(population::connection(url)).await;
    }

    /// Starts an operator whose calls go through the proxy.
    async fn watched_operator(&self) -> Operator {
        self.point_at(&self.bed.proxy.before(self.engine.url()).await).await;
        let operator = self.bed.operator();
        self.scan().await;
        operator
    }

    /// The Engine answers a request once it has read; the passes over the resources follow.
    async fn scan(&self) {
        self.bed.reconcile(ENGINE, &self.bed.id).await;
        tokio::time::sleep(Duration::from_secs(10)).await;
    }

    /// The 99th percentile, in milliseconds, from sending an edit until its first write arrives at the engine.
    async fn edit_latency(&self) -> f64 {
        let (sender, mut writes) = mpsc::unbounded_channel();
        self.bed.proxy.intercept(move |call, forward| {
            _ = is_write(&call).then(|| sender.send(Instant::now()));
            forward
        });
        self.bed.proxy.take_calls();
        let mut times = Vec::new();
        for edit in 0..EDITS {
            let (name, subject) = (format!("policy-{}", edit % 50), user(&person(edit / 50)));
            let start = Instant::now();
            let share = with(viewing(subject), json!({"verbs": ["view", "edit"]}));
            self.bed.edit(POLICY, &name, json!({"access": [share]})).await;
            times.push(writes.recv().await.unwrap() - start);
            self.bed.ready(POLICY, &name).await;
            while writes.try_recv().is_ok() {}
        }
        self.bed.proxy.heal();
        times.sort();
        // A scan lists machine groups once, and no edit does.
        let scans = self.bed.proxy.take_calls().iter().filter(|call| call.path.contains("/flowmachinegroups?")).count();
        println!("  median {:.1?}, p90 {:.1?}, scans meanwhile: {scans}", times[EDITS / 2], times[EDITS * 9 / 10]);
        times[EDITS * 99 / 100].as_secs_f64() * 1000.0
    }
}

pub async fn run() {
    let small = Site::mixed(100).await;
    drop(cluster::converge(&small.bed).await);
    let operator = small.watched_operator().await;
    let idle_latency = small.edit_latency().await;
    drop(operator);
    cluster::remove(&small.bed, &small.resources).await;

    let mut site = Site::mixed(10_000).await;
    let operator = site.converge().await;
    let bed = &site.bed;
    let versions = bed.versions().await;
    let writes = operator.writes().len();
    site.scan().await;
    let mut noise = operator.writes().len() - writes;
    compare("peak memory while converging and scanning", peak_memory(operator.pid()), 100.0, "MiB", 1.0);
    drop(operator);

    let operator = site.watched_operator().await;
    noise += bed.proxy.take_calls().iter().filter(|call| is_write(call)).count();
    site.scan().await;
    let calls = bed.proxy.take_calls();
    noise += calls.iter().filter(|call| is_write(call)).count();
    noise += bed.versions().await.iter().zip(&versions).filter(|(now, before)| now != before).count();
    println!("writes to the engine and the resources when converged, over three scans and a restart: {noise}");
    compare("calls for a scan of 5,000 flows, beside one for each", calls.len() as f64, 5000.0, "calls", 0.02);

    bed.edit(ENGINE, &bed.id, json!({"interval": "1s"})).await;
    compare(
        "edit to engine write, p99, among 10,000 while scanning, beside 100 at rest",
        site.edit_latency().await,
        idle_latency,
        "ms",
        2.0,
    );
    compare(
        "peak memory after a restart, while scanning without a pause",
        peak_memory(operator.pid()),
        100.0,
        "MiB",
        1.0,
    );
    drop(operator);
    cluster::remove(bed, &site.resources).await;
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
        cluster::remove(&site.bed, &site.resources).await;
    }
}
