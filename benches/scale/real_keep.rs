//! The operator on 1,000 workflows in the real Keep, under 100 policies.

use reqwest::Method;
use serde_json::{Value, json};

use crate::population::Resource;
use crate::support::{Bed, Operator, POLICY, testbed_var, user, with};
use crate::{TURNS, cluster, compare, hand_edits, median_pair};

pub struct KeepSite {
    pub bed: Bed,
    http: reqwest::Client,
    /// Each workflow's path below `/workflows`.
    pub workflows: Vec<String>,
    policies: Vec<Resource>,
}

impl KeepSite {
    async fn new() -> Self {
        let mut site =
            Self { bed: Bed::new().await, http: reqwest::Client::new(), workflows: Vec::new(), policies: Vec::new() };
        for number in 0..1000 {
            let steps =
                "triggers: [{type: manual}]\nactions: [{name: say, provider: {type: console, with: {message: done}}}]";
            let yaml = format!("id: bench\nname: {} {}/{number}\n{steps}", site.bed.id, number % 100);
            let form = format!(
                "--cut\r\nContent-Disposition: form-data; name=\"file\"; filename=\"w.yaml\"\r\n\r\n{yaml}\r\n--cut--\r\n"
            );
            let created = site.call(Method::POST, "", "multipart/form-data; boundary=cut", form).await;
            site.workflows.push(format!("/{}", created["workflow_id"].as_str().unwrap()));
        }
        site
    }

    async fn call(&self, method: Method, path: &str, content_type: &str, body: String) -> Value {
        let request = self
            .http
            .request(method, format!("{}/workflows{path}", testbed_var("KEEP_URL")))
            .header("x-api-key", testbed_var("KEEP_API_KEY"))
            .header("content-type", content_type);
        request.body(body).send().await.unwrap().error_for_status().unwrap().json().await.unwrap()
    }

    /// A GET and a PUT.
    pub async fn rewrite(&self, workflow: &str, change: impl Fn(&str) -> String) {
        let row = self.call(Method::GET, workflow, "application/json", String::new()).await;
        self.call(Method::PUT, workflow, "application/yaml", change(row["workflow_raw"].as_str().unwrap())).await;
    }

    /// Declares the policies for an Engine at `url`. Returns an operator, with the seconds that it took to apply them.
    async fn converge(&mut self, url: &str) -> (Operator, f64) {
        let bed = &self.bed;
        bed.credentials(json!({"apiKey": testbed_var("KEEP_API_KEY")})).await;
        bed.engine(json!({"keep": {"url": url}})).await;
        let access = json!([with(user("alice@example.com"), json!({"verbs": ["run"]}))]);
        let policy = |number| json!({"workflows": [{"name": format!("{} {number}/*", bed.id)}], "access": access});
        self.policies = (0..100).map(|number| (POLICY, format!("policy-{number}"), policy(number))).collect();
        cluster::create(bed, &self.policies).await;
        let (operator, seconds) = cluster::converge(bed).await;
        assert_eq!(operator.writes().len(), self.workflows.len());
        (operator, seconds)
    }

    async fn remove(self) {
        cluster::remove(&self.bed, &self.policies).await;
        let delete = async |path: &String| _ = self.call(Method::DELETE, path, "application/json", String::new()).await;
        cluster::for_each(&self.workflows, 2, delete).await;
    }
}

pub async fn convergence() {
    let mut pairs = Vec::new();
    for _ in 0..TURNS {
        let mut site = KeepSite::new().await;
        let baseline = cluster::best_time(&site.workflows, &[1, 2, 4, 16], async |workflow| {
            site.rewrite(workflow, |yaml| format!("{yaml}  permissions: [noc]\n")).await;
        })
        .await;
        let (_, seconds) = site.converge(&testbed_var("KEEP_URL")).await;
        println!("  {seconds:.1} s beside {baseline:.1} s");
        pairs.push((seconds, baseline));
        site.remove().await;
    }
    let (seconds, baseline) = median_pair(pairs);
    compare("converging 1,000 workflows in Keep, beside a GET and a PUT for each", seconds, baseline, "s", 1.5);
}

pub async fn repair() {
    let mut site = KeepSite::new().await;
    let url = site.bed.proxy.before(&testbed_var("KEEP_URL")).await;
    let (operator, _) = site.converge(&url).await;
    hand_edits::run(&site).await;
    drop(operator);
    site.remove().await;
}
