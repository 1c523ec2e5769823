//! Resources in the real API server, with a Dataverse stand-in that has no quota.

use std::time::Duration;

use serde_json::json;

use crate::cluster;
use crate::population::{self, Resource};
use crate::process::{control_plane_cpu_seconds, cpu_seconds, peak_memory};
use crate::standin::{CLIENT_ID, CLIENT_SECRET, StandIn};
use crate::support::{Bed, Call, ENGINE, Operator};

pub struct Site {
    pub bed: Bed,
    engine: StandIn,
    pub resources: Vec<Resource>,
}

/// A scan lists machine groups once, and nothing else does.
pub fn marks_a_scan(call: &Call) -> bool {
    call.path.contains("/flowmachinegroups?")
}

async fn environment(people: usize, flows: usize) -> StandIn {
    let engine = population::environment(people, flows).await;
    // The stand-in serves one call at a time, so an edit would wait for a page of 5,000 as it would not for Dataverse.
    engine.env().quirks.page_size = 500;
    engine
}

impl Site {
    pub async fn new(people: usize, flows: usize, resources: Vec<Resource>) -> Self {
        let site = Self { bed: Bed::new().await, engine: environment(people, flows).await, resources };
        site.bed.credentials(json!({"clientId": CLIENT_ID, "clientSecret": CLIENT_SECRET})).await;
        site.point_at(site.engine.url()).await;
        cluster::create(&site.bed, &site.resources).await;
        site
    }

    pub async fn mixed(total: usize) -> Self {
        Self::new(population::people_in(total), total / 2, population::mixed(total)).await
    }

    /// Gives a mixed site an engine that has none of its grants.
    pub async fn renew_engine(&mut self) {
        let total = self.resources.len();
        self.engine = environment(population::people_in(total), total / 2).await;
        self.point_at(self.engine.url()).await;
    }

    /// Starts an operator, and returns it with the seconds that it takes until every resource is Ready.
    pub async fn converge(&self) -> (Operator, f64) {
        let (revision, control_plane) = (cluster::revision(&self.bed).await, control_plane_cpu_seconds());
        let (operator, seconds) = cluster::converge(&self.bed).await;
        println!(
            "  {seconds:.1} s; {} writes to the cluster, {} to the engine; \
             CPU time: {:.1} s in the API server and etcd, {:.1} s in the operator; {:.0} MiB",
            cluster::revision(&self.bed).await - revision,
            operator.writes().len(),
            control_plane_cpu_seconds() - control_plane,
            cpu_seconds(operator.pid()),
            peak_memory(operator.pid()),
        );
        (operator, seconds)
    }

    async fn point_at(&self, url: &str) {
        self.bed.engine(population::connection(url)).await;
    }

    /// Starts an operator whose calls go through the proxy.
    pub async fn watched_operator(&self) -> Operator {
        self.point_at(&self.bed.proxy.before(self.engine.url()).await).await;
        let operator = self.bed.operator();
        self.scan().await;
        operator
    }

    /// The Engine answers a request once it has read; the passes over the resources follow.
    pub async fn scan(&self) {
        self.bed.reconcile(ENGINE, &self.bed.id).await;
        tokio::time::sleep(Duration::from_secs(10)).await;
    }

    pub async fn remove(self) {
        cluster::remove(&self.bed, &self.resources).await;
    }
}
