//! A headless Chromium with its network off, driven over its DevTools pipe.

use std::path::Path;
use std::process::Stdio;

use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, ChildStdin, ChildStdout, Command};

use crate::support::*;

/// Chromium takes commands on descriptor 3 and answers on 4. As root it starts only without its sandbox.
const LAUNCH: &str =
    r#"[ "$(id -u)" = 0 ] && set -- "$@" --no-sandbox; exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1"#;
const FLAGS: &str = "--headless --remote-debugging-pipe --disable-gpu --disable-quic --no-first-run --disable-sync \
    --disable-background-networking --disable-component-update --window-size=1400,1000";

pub struct Browser {
    commands: ChildStdin,
    replies: BufReader<ChildStdout>,
    session: Value,
    sent: u64,
    events: Vec<Value>,
    _process: Child,
    _profile: TempDir,
}

impl Browser {
    pub async fn open(page: &Path) -> Self {
        static FOUND: tokio::sync::OnceCell<String> = tokio::sync::OnceCell::const_new();
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/hack/browser.sh");
        let path = FOUND.get_or_init(async || run(&mut Command::new(script), "").await.succeeded().stdout).await;
        let (profile, mut command) = (tempfile::tempdir().unwrap(), Command::new("sh"));
        command.args(["-c", LAUNCH, "sh", path.trim()]).args(FLAGS.split_whitespace());
        command
            .arg("--host-resolver-rules=MAP * ~NOTFOUND")
            .arg(format!("--user-data-dir={}", profile.path().display()));
        let mut process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).kill_on_drop(true).spawn().unwrap();
        let mut browser = Self {
            commands: process.stdin.take().unwrap(),
            replies: BufReader::new(process.stdout.take().unwrap()),
            session: Value::Null,
            sent: 0,
            events: Vec::new(),
            _process: process,
            _profile: profile,
        };
        let target = browser.call("Target.createTarget", json!({"url": "about:blank"})).await;
        browser.session =
            browser.call("Target.attachToTarget", with(target, json!({"flatten": true}))).await["sessionId"].take();
        for domain in ["Network", "Runtime", "Log"] {
            browser.call(&format!("{domain}.enable"), json!({})).await;
        }
        browser.call("Page.navigate", json!({"url": format!("file://{}", page.display())})).await;
        browser.until("location.protocol === 'file:' && document.readyState === 'complete'").await;
        browser
    }

    async fn call(&mut self, method: &str, params: Value) -> Value {
        self.sent += 1;
        let command =
            with(json!({"id": self.sent, "method": method, "params": params}), json!({"sessionId": self.session}));
        self.commands.write_all(format!("{command}\0").as_bytes()).await.unwrap();
        loop {
            let mut bytes = Vec::new();
            tokio::time::timeout(PATIENCE, self.replies.read_until(0, &mut bytes)).await.unwrap().unwrap();
            let mut message: Value =
                serde_json::from_slice(bytes.strip_suffix(&[0]).expect("the browser has ended")).unwrap();
            if message["id"] == self.sent {
                assert!(message["error"].is_null(), "{method}: {message}");
                return message["result"].take();
            }
            self.events.push(message);
        }
    }

    pub async fn evaluate(&mut self, expression: &str) -> Value {
        let mut reply = self.call("Runtime.evaluate", json!({"expression": expression, "returnByValue": true})).await;
        assert!(reply["exceptionDetails"].is_null(), "{expression}: {reply}");
        reply["result"]["value"].take()
    }

    pub async fn until(&mut self, condition: &str) {
        eventually(condition, async || self.evaluate(condition).await == true).await;
    }

    /// The text of each element that a CSS selector finds.
    pub async fn texts(&mut self, selector: &str) -> Vec<String> {
        let expression = format!("[...document.querySelectorAll({})].map(it => it.textContent)", json!(selector));
        serde_json::from_value(self.evaluate(&expression).await).unwrap()
    }

    pub async fn type_in(&mut self, selector: &str, text: &str) {
        self.evaluate(&format!("{{ const box = document.querySelector('{selector}'); box.focus(); box.select() }}"))
            .await;
        self.call("Input.insertText", json!({"text": text})).await;
    }

    pub async fn press(&mut self, selector: &str, key: &str) {
        self.evaluate(&format!("document.querySelector('{selector}').focus()")).await;
        self.call("Input.dispatchKeyEvent", json!({"type": "keyDown", "key": key})).await;
    }

    /// Fails if the page has asked for anything but itself, or met an error.
    pub fn assert_self_contained(&self) {
        let of = |method| self.events.iter().filter(move |event| event["method"] == method);
        let requests = of("Network.requestWillBeSent").filter_map(|event| event["params"]["request"]["url"].as_str());
        let requests: Vec<&str> = requests.filter(|url| !url.starts_with("data:")).collect();
        assert!(matches!(requests[..], [only] if only.starts_with("file:")), "{requests:?}");
        let errors: Vec<&Value> = of("Runtime.exceptionThrown").chain(of("Log.entryAdded")).collect();
        assert!(errors.is_empty(), "{errors:#?}");
    }
}
