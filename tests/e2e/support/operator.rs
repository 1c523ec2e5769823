//! The operator as a process.

use std::process::{Child, Command};
use std::sync::LazyLock;

use serde_json::Value;
use tempfile::NamedTempFile;

use super::{BINARY, eventually};

/// Dropping it kills it, as a crash would.
pub struct Operator {
    child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

impl Operator {
    pub fn command() -> Command {
        let mut command = Command::new(std::env::var_os("FLOWGRANT_OPERATOR").unwrap_or_else(|| BINARY.into()));
        command.arg("run");
        command
    }

    pub fn spawn(command: &mut Command) -> Self {
        let (stdout, stderr) = (NamedTempFile::new().unwrap(), NamedTempFile::new().unwrap());
        let child = command.stdout(stdout.reopen().unwrap()).stderr(stderr.reopen().unwrap()).spawn().unwrap();
        Self { child, stdout, stderr }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Standard output and standard error.
    pub fn log(&self) -> String {
        [&self.stdout, &self.stderr].map(|file| std::fs::read_to_string(file).unwrap()).concat()
    }

    pub fn audit(&self) -> Vec<Value> {
        let text = std::fs::read_to_string(&self.stdout).unwrap();
        text.split_inclusive('\n')
            .filter(|line| line.ends_with('\n'))
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }

    /// The audit lines of its writes to engines.
    pub fn writes(&self) -> Vec<Value> {
        self.audit().into_iter().filter(|line| line["audit"] == "write").collect()
    }

    /// The time of the first line of its text log that holds `words`.
    pub fn logged_at(&self, words: &str) -> jiff::Timestamp {
        let log = self.log();
        log.lines().find(|line| line.contains(words)).unwrap().split(' ').next().unwrap().parse().unwrap()
    }

    /// Where it listens, if it was given `--listen=127.0.0.1:0`.
    pub async fn url(&self) -> String {
        let find = || {
            let log = self.log();
            let line = log.lines().find(|line| line.contains("serving probes"))?;
            line.split('"').find(|part| part.starts_with("http://")).map(str::to_owned)
        };
        eventually("the operator listens", async || find().is_some()).await;
        find().unwrap()
    }

    /// The status and body of one of its pages.
    pub async fn get(&self, path: &str) -> (u16, String) {
        static CLIENT: LazyLock<reqwest::Client> =
            LazyLock::new(|| reqwest::Client::builder().no_proxy().pool_max_idle_per_host(0).build().unwrap());
        let reply = CLIENT.get(self.url().await + path).send().await.unwrap();
        (reply.status().as_u16(), reply.text().await.unwrap())
    }

    pub async fn until_readiness(&self, status: u16, text: &str) {
        eventually(&format!("/readyz says {text}"), async || {
            self.get("/readyz").await == (status, format!("{text}\n"))
        })
        .await;
    }

    /// `series` is a name with its labels, as the page has them.
    pub async fn metric(&self, series: &str) -> Option<f64> {
        self.get("/metrics").await.1.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
    }

    pub async fn until_metric(&self, series: &str, value: Option<f64>) {
        eventually(&format!("{series} is {value:?}"), async || self.metric(series).await == value).await;
    }

    pub fn signal(&self, name: &str) {
        assert!(Command::new("kill").args(["-s", name, &self.pid().to_string()]).status().unwrap().success());
    }

    /// Sends SIGSTOP, and waits until that has taken effect: on a busy machine its threads run on for a moment.
    pub async fn freeze(&self) {
        self.signal("STOP");
        let state = || Command::new("ps").args(["-o", "stat=", "-p", &self.pid().to_string()]).output().unwrap().stdout;
        eventually("the operator is frozen", async || state().contains(&b'T')).await;
    }

    /// Sends SIGTERM, and waits for a clean exit.
    pub async fn terminate(&mut self) {
        self.signal("TERM");
        self.until_clean_exit().await;
    }

    pub async fn until_clean_exit(&mut self) {
        eventually("the operator exits", async || self.child.try_wait().unwrap().is_some()).await;
        assert!(self.child.wait().unwrap().success(), "{}", self.log());
    }
}

impl Drop for Operator {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
        let log = self.log();
        if std::thread::panicking() {
            let tail: Vec<&str> = log.lines().rev().take(60).collect();
            eprintln!("--- the operator's log ---\n{}", tail.into_iter().rev().collect::<Vec<_>>().join("\n"));
        } else {
            assert!(!log.contains("panicked"), "{log}");
        }
    }
}
