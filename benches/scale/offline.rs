//! The core through the commands: `validate` on files, and `plan` on files and the stand-in.

use std::process::{Command, ExitCode, Stdio};
use std::time::Instant;

use serde_json::{Value, json};
use tempfile::NamedTempFile;

use crate::population::Resource;
use crate::process::peak_memory;
use crate::standin::{CLIENT_ID, CLIENT_SECRET};
use crate::support::with;
use crate::{compare, population};

pub struct Cost {
    milliseconds: f64,
    pub mebibytes: f64,
}

/// A process of its own has a peak of memory of its own, which it reports as it ends.
pub fn run_as_child(arguments: &[String]) -> Option<ExitCode> {
    let code = match arguments {
        [job, file] if job == "child-validate" => flowgrant::run(["flowgrant", "validate", "-f", file]),
        [job, file] if job == "child-plan" => flowgrant::run(["flowgrant", "plan", "--no-cluster", "-f", file]),
        _ => return None,
    };
    eprintln!("{}", peak_memory("self"));
    Some(code)
}

pub fn manifests(resources: Vec<Resource>, connection: Value) -> NamedTempFile {
    let engine = json!({"credentialsRef": {"name": "secret"}, "tenants": [{"namespaces": ["*"]}]});
    let engine = ("Engine", "engine".to_owned(), with(connection, engine));
    let resources = resources
        .into_iter()
        .map(|(kind, name, spec)| (kind, name, with(spec, json!({"engineRef": {"name": "engine"}}))));
    let documents = resources.chain([engine]).map(|(kind, name, spec)| {
        let object =
            json!({"apiVersion": "flowgrant.dev/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec});
        serde_yaml::to_string(&object).unwrap()
    });
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, documents.collect::<Vec<_>>().join("---\n")).unwrap();
    file
}

/// Returns the exit code too.
pub fn run_child(job: &str, file: &NamedTempFile) -> (Option<i32>, Cost) {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.envs([("FLOWGRANT_CLIENT_ID", CLIENT_ID), ("FLOWGRANT_CLIENT_SECRET", CLIENT_SECRET)]);
    command.env("FLOWGRANT_API_KEY", "any");
    let start = Instant::now();
    let output = command.arg(job).arg(file.path()).stdout(Stdio::null()).output().unwrap();
    let milliseconds = start.elapsed().as_secs_f64() * 1000.0;
    let report = String::from_utf8(output.stderr).unwrap();
    let mebibytes = report.lines().last().unwrap().parse().expect(&report);
    (output.status.code(), Cost { milliseconds, mebibytes })
}

fn measure((job, file): (&str, &NamedTempFile)) -> Cost {
    let (code, cost) = run_child(job, file);
    assert_eq!(code, Some(0));
    cost
}

/// Each job's run with the median time. They take turns, so that a slow moment of the machine falls on both.
fn side_by_side(runs: usize, jobs: [(&str, &NamedTempFile); 2]) -> [Cost; 2] {
    let costs: (Vec<Cost>, Vec<Cost>) = (0..runs).map(|_| (measure(jobs[0]), measure(jobs[1]))).unzip();
    <[_; 2]>::from(costs).map(|mut costs| {
        costs.sort_by(|a, b| a.milliseconds.total_cmp(&b.milliseconds));
        costs.swap_remove(runs / 2)
    })
}

pub async fn run() {
    let site = async |total| {
        let engine = population::environment(population::people_in(total), total / 2).await;
        (manifests(population::mixed(total), population::connection(engine.url())), engine)
    };
    let ((small, _small_engine), (large, _large_engine)) = (site(10_000).await, site(100_000).await);
    for command in ["validate", "plan"] {
        let job = format!("child-{command}");
        let [large, small] = side_by_side(5, [(&job, &large), (&job, &small)]);
        let measure = format!("{command} at 100,000, beside 10,000");
        compare(&format!("time of {measure}"), large.milliseconds, small.milliseconds, "ms", 12.0);
        compare(&format!("memory of {measure}"), large.mebibytes, small.mebibytes, "MiB", 12.0);
    }
}
