//! Converging 1,000 workflows in the real Keep, under 100 policies.

use reqwest::Method;
use serde_json::{Value, json};

use crate::support::{Bed, POLICY, testbed_var, user, with};
use crate::{TURNS, cluster, compare, median_pair};

pub async fn run() {
    let mut pairs = Vec::new();
    for _ in 0..TURNS {
        pairs.push(turn().await);
    }
    let (seconds, baseline) = median_pair(pairs);
    compare("converging 1,000 workflows in Keep, beside a GET and a PUT for each", seconds, baseline, "s", 1.5);
}

/// The operator's seconds and the bare client's, on workflows of their own.
async fn turn() -> (f64, f64) {
    let (bed, http, url, key) =
        (Bed::new().await, reqwest::Client::new(), testbed_var("KEEP_URL"), testbed_var("KEEP_API_KEY"));
    let call = async |method, path: &str, content_type: &str, body: String| {
        let request = http
            .request(method, format!("{url}/workflows{path}"))
            .header("x-api-key", &key)
            .header("content-type", content_type);
        request.body(body).send().await.unwrap().error_for_status().unwrap().json::<Value>().await.unwrap()
    };
    let mut ids = Vec::new();
    for number in 0..1000 {
        let steps =
            "triggers: [{type: manual}]\nactions: [{name: say, provider: {type: console, with: {message: done}}}]";
        let yaml = format!("id: bench\nname: {} {}/{number}\n{steps}", bed.id, number % 100);
        let form = format!(
            "--cut\r\nContent-Disposition: form-data; name=\"file\"; filename=\"w.yaml\"\r\n\r\n{yaml}\r\n--cut--\r\n"
        );
        ids.push(format!(
            "/{}",
            call(Method::POST, "", "multipart/form-data; boundary=cut", form).await["workflow_id"].as_str().unwrap()
        ));
    }
    let baseline = cluster::best_time(&ids, &[1, 2, 4, 16], async |id| {
        let row = call(Method::GET, id, "application/json", String::new()).await;
        call(
            Method::PUT,
            id,
            "application/yaml",
            format!("{}  permissions: [noc]\n", row["workflow_raw"].as_str().unwrap()),
        )
        .await;
    })
    .await;

    bed.credentials(json!({"apiKey": key})).await;
    bed.engine(json!({"keep": {"url": url}})).await;
    let access = json!([with(user("alice@example.com"), json!({"verbs": ["run"]}))]);
    let policy = |number| json!({"workflows": [{"name": format!("{} {number}/*", bed.id)}], "access": access});
    let policies: Vec<_> = (0..100).map(|number| (POLICY, format!("policy-{number}"), policy(number))).collect();
    cluster::create(&bed, &policies).await;
    let (operator, seconds) = cluster::converge(&bed).await;
    assert_eq!(operator.writes().len(), ids.len());
    println!("  {seconds:.1} s beside {baseline:.1} s");

    drop(operator);
    cluster::remove(&bed, &policies).await;
    cluster::for_each(&ids, 2, async |id| _ = call(Method::DELETE, id, "application/json", String::new()).await).await;
    (seconds, baseline)
}
