//! Tells on standard error that long work is still going on. Quick work prints nothing.

use std::io::{IsTerminal, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::output::{counted, plain};

const ON_TERMINAL: Duration = Duration::from_millis(500);
const IN_LOG: Duration = Duration::from_secs(15);
const CLEAR_LINE: &str = "\r\x1b[K";

/// Prints progress from a thread of its own until it is dropped.
pub struct Progress(Option<(Sender<()>, JoinHandle<()>)>);

impl Progress {
    pub fn of(work: &str) -> Self {
        Self::counting(work, Arc::default())
    }

    /// `calls` is the number of requests that have been answered.
    pub fn counting(work: &str, calls: Arc<AtomicUsize>) -> Self {
        let (work, began, (alive, ended)) = (plain(work), Instant::now(), mpsc::channel());
        let reporter = std::thread::spawn(move || {
            let is_terminal = std::io::stderr().is_terminal();
            let (every, start, end) = if is_terminal { (ON_TERMINAL, CLEAR_LINE, "") } else { (IN_LOG, "", "\n") };
            let mut shown = false;
            while ended.recv_timeout(every) == Err(RecvTimeoutError::Timeout) {
                let calls = Some(calls.load(Ordering::Relaxed)).filter(|calls| *calls > 0);
                let calls = calls.map(|calls| format!(", {}", counted(calls, "request"))).unwrap_or_default();
                _ = write!(std::io::stderr(), "{start}{work}... {}s{calls}{end}", began.elapsed().as_secs());
                shown = true;
            }
            if shown {
                _ = write!(std::io::stderr(), "{start}");
            }
        });
        Self(Some((alive, reporter)))
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if let Some((alive, reporter)) = self.0.take() {
            drop(alive);
            _ = reporter.join();
        }
    }
}
