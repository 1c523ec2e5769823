//! The operator as a process.

use std::process::{Child, Command};

use serde_json::Value;
use tempfile::NamedTempFile;

use super::BINARY;

/// Dropping it kills it, as a crash would.
pub struct Operator {
    child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

impl Operator {
    pub fn command() -> Command {
        let mut command = Command::new(BINARY);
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

    /// Sends SIGTERM, and waits for a clean exit.
    pub async fn terminate(&mut self) {
        assert!(Command::new("kill").arg(self.pid().to_string()).status().unwrap().success());
        super::eventually("the operator exits", async || self.child.try_wait().unwrap().is_some()).await;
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
