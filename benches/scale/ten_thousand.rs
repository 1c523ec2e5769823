//! The operator on the real API server, against the Dataverse stand-in with no quota.

use std::ops::Range;
use std::time::{Duration, Instant};

use serde_json::json;
use tokio::sync::mpsc;

use crate::population::{self, Resource, person, viewing};
use crate::process::{control_plane_cpu_seconds, cpu_seconds, peak_memory};
use crate::standin::{CLIENT_ID, CLIENT_SECRET, StandIn, is_write};
use crate::support::{Bed, ENGINE, Operator, POLICY, user, with};
use crate::{TURNS, cluster, compare, median_pair};

const EDITS: usize = 1000;
const EDITS_IN_A_TURN: usize = 100;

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
            if pairs.len() == TURNS {
                let (seconds, baseline) = median_pair(pairs);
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

    /// Thaws the operator for some edits. Returns the time from sending each until its first write arrives at the engine.
    async fn time_edits(&self, operator: &Operator, edits: Range<usize>) -> Vec<Duration> {
        operator.signal("CONT");
        // It has the other site's events to catch up on.
        tokio::time::sleep(Duration::from_secs(1)).await;
        let (sender, mut writes) = mpsc::unbounded_channel();
        self.bed.proxy.intercept(move |call, forward| {
            _ = is_write(&call).then(|| sender.send(Instant::now()));
            forward
        });
        let mut times = Vec::new();
        for edit in edits {
            let (name, subject) = (format!("policy-{}", edit % 50), user(&person(edit / 50 % 10)));
            let start = Instant::now();
            let share = with(viewing(subject), json!({"verbs": ["view", "edit"]}));
            self.bed.edit(POLICY, &name, json!({"access": [share]})).await;
            times.push(writes.recv().await.unwrap() - start);
            self.bed.ready(POLICY, &name).await;
            while writes.try_recv().is_ok() {}
        }
        self.bed.proxy.heal();
        operator.freeze().await;
        times
    }

    /// The 99th percentile, in milliseconds.
    fn latency(&self, mut times: Vec<Duration>) -> f64 {
        times.sort();
        // A scan lists machine groups once, and no edit does.
        let scans = self.bed.proxy.take_calls().iter().filter(|call| call.path.contains("/flowmachinegroups?")).count();
        println!("  median {:.1?}, p90 {:.1?}, scans meanwhile: {scans}", times[EDITS / 2], times[EDITS * 9 / 10]);
        times[EDITS * 99 / 100].as_secs_f64() * 1000.0
    }
}

/// A large site that scans without a pause takes turns with a small one at rest. The other's operator is frozen.
async fn compare_latency(large: &Site, busy: &Operator) {
    let small = Site::mixed(100).await;
    drop(cluster::converge(&small.bed).await);
    let idle = small.watched_operator().await;
    idle.freeze().await;
    large.bed.edit(ENGINE, &large.bed.id, json!({"interval": "1s"})).await;
    small.bed.proxy.take_calls();

    let (mut ours, mut baseline) = (Vec::new(), Vec::new());
    for first in (0..EDITS).step_by(EDITS_IN_A_TURN) {
        let edits = first..first + EDITS_IN_A_TURN;
        ours.extend(large.time_edits(busy, edits.clone()).await);
        baseline.extend(small.time_edits(&idle, edits).await);
    }
    let measure = "edit to engine write, p99, among 10,000 while scanning, beside 100 at rest";
    compare(measure, large.latency(ours), small.latency(baseline), "ms", 2.0);
    cluster::remove(&small.bed, &small.resources).await;
}

pub async fn run() {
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

    compare_latency(&site, &operator).await;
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
