//! The pure core through `flowgrant validate`, which reads, validates, resolves and plans.

use std::process::{Command, ExitCode, Stdio};
use std::time::Instant;

use serde::Deserialize;
use serde_json::json;
use tempfile::NamedTempFile;

use crate::support::with;
use crate::{compare, peak_memory, population};

const RUNS: usize = 5;

/// A process of its own has a peak of memory of its own, which it reports as it ends.
pub fn run_as_child(arguments: &[String]) -> Option<ExitCode> {
    let code = match arguments {
        [job, file] if job == "child-validate" => flowgrant::run(["flowgrant", "validate", "-f", file]),
        [job, file] if job == "child-parse" => {
            let text = std::fs::read_to_string(file).unwrap();
            let documents = serde_yaml::Deserializer::from_str(&text)
                .map(|document| serde_yaml::Value::deserialize(document).unwrap());
            assert!(documents.map(std::hint::black_box).count() > 1);
            ExitCode::SUCCESS
        }
        _ => return None,
    };
    eprintln!("{}", peak_memory("self"));
    Some(code)
}

fn manifests(total: usize) -> NamedTempFile {
    let connection = json!({"url": "https://org.example.com", "tenantId": "11111111-2222-4333-8444-555555555555"});
    let engine =
        json!({"dataverse": connection, "credentialsRef": {"name": "secret"}, "tenants": [{"namespaces": ["*"]}]});
    let resources = population::mixed(total)
        .into_iter()
        .map(|(kind, name, spec)| (kind, name, with(spec, json!({"engineRef": {"name": "engine"}}))));
    let documents = resources.chain([("Engine", "engine".to_owned(), engine)]).map(|(kind, name, spec)| {
        let object =
            json!({"apiVersion": "flowgrant.dev/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec});
        serde_yaml::to_string(&object).unwrap()
    });
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, documents.collect::<Vec<_>>().join("---\n")).unwrap();
    file
}

/// Milliseconds and MiB of the run with the median time.
fn measure(job: &str, file: &NamedTempFile) -> (f64, f64) {
    let mut runs = [(); RUNS].map(|()| {
        let start = Instant::now();
        let output = Command::new(std::env::current_exe().unwrap())
            .arg(job)
            .arg(file.path())
            .stdout(Stdio::null())
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
        (start.elapsed().as_secs_f64() * 1000.0, String::from_utf8(output.stderr).unwrap().trim().parse().unwrap())
    });
    runs.sort_by(|a, b| a.0.total_cmp(&b.0));
    runs[RUNS / 2]
}

pub fn run() {
    let (small, large) = (manifests(10_000), manifests(100_000));
    let (parsing, small, large) =
        (measure("child-parse", &small), measure("child-validate", &small), measure("child-validate", &large));
    compare("validate on 10,000 resources, beside parsing their YAML", small.0, parsing.0, "ms", 2.0);
    compare("time of validate at 100,000, beside 10,000", large.0, small.0, "ms", 12.0);
    compare("memory of validate at 100,000, beside 10,000", large.1, small.1, "MiB", 12.0);
}
