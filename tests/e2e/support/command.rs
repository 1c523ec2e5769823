//! Running `flowgrant` and `kubectl`.

use std::process::Stdio;

use serde_json::Value;
use tokio::io::AsyncWriteExt;
use tokio::process::Command;

pub const BINARY: &str = env!("CARGO_BIN_EXE_flowgrant");

#[derive(Debug)]
pub struct Output {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    #[track_caller]
    pub fn succeeded(self) -> Self {
        assert_eq!(self.code, 0, "{}{}", self.stdout, self.stderr);
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }
}

pub async fn run(command: &mut Command, stdin: impl AsRef<[u8]>) -> Output {
    let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true);
    let mut child = piped.spawn().unwrap_or_else(|error| panic!("cannot start {command:?}: {error}"));
    let mut input = child.stdin.take().unwrap();
    // A command may rightly end without reading it all.
    let feed = async move { _ = input.write_all(stdin.as_ref()).await };
    let output = tokio::join!(child.wait_with_output(), feed).0.unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Output {
        code: output.status.code().expect("ended by a signal"),
        stdout: text(output.stdout),
        stderr: text(output.stderr),
    }
}

pub async fn flowgrant(arguments: &[&str], stdin: impl AsRef<[u8]>) -> Output {
    run(Command::new(BINARY).args(arguments), stdin).await
}

pub async fn kubectl(arguments: &[&str], stdin: impl AsRef<[u8]>) -> Output {
    super::testbed_var("TESTBED");
    run(Command::new("kubectl").args(arguments), stdin).await
}
