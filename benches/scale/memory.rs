//! Two small specs whose product with a large engine is huge, in `plan` and in the operator.

use std::time::Duration;

use serde_json::{Value, json};

use crate::population::{Resource, person};
use crate::process::peak_memory;
use crate::support::{Bed, POLICY, ROLE, condition, user, with};
use crate::{cluster, compare, large_keep, offline};

const USERS: usize = 1000;
const WORKFLOWS: usize = 5000;
const MAX_MEBIBYTES: f64 = 150.0;

/// Each with the reason that its policy must end with.
fn shapes() -> [(&'static str, &'static str, Vec<Resource>); 2] {
    let runs = |subject: Value| json!([with(subject, json!({"verbs": ["run"]}))]);
    let everyone: Vec<Value> = (0..USERS).map(|number| user(&person(number))).collect();
    let one_glob =
        json!({"workflows": [{"name": "Workflow *"}], "access": runs(json!({"kind": "Role", "name": "all"}))});
    let overlapping = (0..500_usize).map(|variant| {
        // Each of the first nine characters may be followed by a star, which gives different globs with one meaning.
        let starred = "Workflow ".chars().enumerate().map(|(i, it)| format!("{it}{}", "*".repeat(variant >> i & 1)));
        json!({"name": starred.chain(["*".to_owned()]).collect::<String>()})
    });
    let many_globs = json!({"workflows": overlapping.collect::<Vec<_>>(), "access": runs(user(&person(0)))});
    [
        (
            "a Role of 1,000 users on 5,000 workflows",
            "Reconciled",
            vec![(ROLE, "all".to_owned(), json!({"subjects": everyone})), (POLICY, "p".to_owned(), one_glob)],
        ),
        ("500 selectors that each match 5,000 workflows", "Unsupported", vec![(POLICY, "p".to_owned(), many_globs)]),
    ]
}

pub async fn run() {
    for (shape, reason, resources) in shapes() {
        let url = large_keep::start((0..USERS).map(person), WORKFLOWS).await;
        let connection = json!({"keep": {"url": url}, "requestsPerMinute": 1_000_000});
        let file = offline::manifests(resources.clone(), connection.clone());
        let plan = |when: &str| {
            let (code, cost) = offline::run_child("child-plan", &file);
            assert_eq!(code == Some(0), reason == "Reconciled");
            compare(&format!("memory of plan, {when}, for {shape}"), cost.mebibytes, MAX_MEBIBYTES, "MiB", 1.0);
        };
        plan("before the first write");

        let bed = Bed::new().await;
        bed.credentials(json!({"apiKey": "any"})).await;
        bed.engine(connection).await;
        cluster::create(&bed, &resources).await;
        let operator = bed.operator();
        loop {
            let policy = bed.get(POLICY, "p").await.unwrap();
            match condition(&policy, "Ready")["reason"].as_str() {
                None | Some("Progressing") => tokio::time::sleep(Duration::from_secs(1)).await,
                Some(other) => break assert_eq!(other, reason, "{}", policy["status"]["conditions"]),
            }
        }
        bed.scan().await;
        let measure = format!("memory of the operator, through a scan afterwards, for {shape}");
        compare(&measure, peak_memory(operator.pid()), MAX_MEBIBYTES, "MiB", 1.0);
        drop(operator);
        plan("afterwards");
        cluster::remove(&bed, &resources).await;
    }
}
