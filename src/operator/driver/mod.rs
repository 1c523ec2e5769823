//! Drives one Engine's [`Reconciler`]: it hands over events, makes the calls that are asked for, and sleeps.

mod background;
mod client;
mod environment;
mod isolate;
mod mailbox;
mod pass;

use std::sync::Arc;
use std::time::Duration;

use background::Background;
use client::Client;
pub use environment::Environment;
use environment::save_all;
use futures::FutureExt;
use mailbox::Inbox;
pub use mailbox::{Mailbox, mailbox};
use pass::Calls;
use tokio::sync::watch;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::engines::{EngineError, Result};
use crate::reconcile::{Batch, ClusterWrite, Job, Polled, Reconciler, ScanResult};

/// Timers follow the wall clock, which can jump, so no sleep is long.
const MAX_SLEEP: Duration = Duration::from_secs(5);

pub struct Driver {
    reconciler: Reconciler,
    environment: Arc<dyn Environment>,
    inbox: Inbox,
    stopping: CancellationToken,
    client: Client,
    scan: Background<ScanResult>,
    poll: Background<Polled>,
    /// True while an edit is being served, so that scans and polls give way.
    serving_edit: watch::Sender<bool>,
}

impl Driver {
    pub fn new(
        reconciler: Reconciler,
        environment: Arc<dyn Environment>,
        inbox: Inbox,
        stopping: CancellationToken,
    ) -> Self {
        let (scan, poll, serving_edit) = (Background::IDLE, Background::IDLE, watch::Sender::new(false));
        Self { reconciler, environment, inbox, stopping, client: Client::default(), scan, poll, serving_edit }
    }

    /// Runs until it is stopped, or its mailbox is dropped. Whenever it has nothing at all to serve, it tells `on_idle`
    /// how many events it has received.
    pub async fn run(mut self, on_idle: impl Fn(u64)) {
        while !self.stopping.is_cancelled() {
            for (event, edited_at) in self.inbox.drain() {
                self.reconciler.handle_event(event, edited_at, self.environment.now());
            }
            self.collect_background_reads();
            let job = self.reconciler.next_job(self.environment.now());
            self.report_notices();
            if let Some(job) = job {
                self.perform(job).await;
                self.report_notices();
                // A job that needed no call has not let the watches run.
                tokio::task::yield_now().await;
                continue;
            }
            if self.reconciler.is_idle() {
                on_idle(self.inbox.received());
            }
            if !self.wait().await {
                return;
            }
        }
    }

    async fn perform(&mut self, job: Job) {
        match job {
            Job::CheckCredentials => {
                if self.refresh_client().await != Ok(false) {
                    self.reconciler.restart_scan();
                }
            }
            Job::Scan(managed) => {
                let adapter =
                    self.refresh_client().await.and_then(|_| self.client.adapter().ok_or_else(no_credentials));
                self.scan = self.in_background(background::scan(adapter, managed));
            }
            Job::Poll(poll) => {
                let adapter = self.client.adapter().ok_or_else(no_credentials);
                self.poll = self.in_background(background::poll(adapter, poll));
            }
            Job::Save(writes) => self.save(writes).await,
            Job::Pass(batch) => self.run_pass(batch).await,
        }
    }

    async fn run_pass(&mut self, batch: Batch) {
        let (Some(pass), environment) = (self.reconciler.begin_pass(batch), &*self.environment) else { return };
        self.serving_edit.send_replace(pass.is_urgent());
        let reports = if let Some(adapter) = self.client.adapter() {
            let (edit_waiting, stopping) = (self.inbox.edit_waiting(), &self.stopping);
            Calls { environment, adapter: &*adapter, edit_waiting, stopping, began: Instant::now() }.run(pass).await
        } else {
            let error = pass.outage().cloned().unwrap_or_else(no_credentials);
            pass.fail(&error, environment.now())
        };
        self.serving_edit.send_replace(false);
        let writes = self.reconciler.handle_reports(reports, environment.now());
        // What is left behind is in the audit log before the resource can go.
        self.report_notices();
        self.save(writes).await;
    }

    async fn save(&mut self, writes: Vec<ClusterWrite>) {
        for (key, saved) in save_all(&*self.environment, writes).await {
            self.reconciler.handle_saved(&key, saved, self.environment.now());
        }
    }

    /// Returns whether there is a new client.
    async fn refresh_client(&mut self) -> Result<bool> {
        let (product, spec) = self.reconciler.connection().ok_or_else(no_credentials)?;
        let is_new = self.client.refresh(&*self.environment, product, spec).await?;
        self.client.adapter().into_iter().for_each(|it| self.reconciler.handle_connected(it.settling_time()));
        Ok(is_new)
    }

    fn in_background<T: Send + 'static>(
        &self,
        read: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Background<T> {
        Background::start(&*self.environment, self.serving_edit.subscribe(), read)
    }

    /// Hands over the reads that have ended, and ends those that are no longer wanted.
    fn collect_background_reads(&mut self) {
        if !self.reconciler.is_scanning() {
            self.scan = Background::IDLE;
        } else if let Some(scanned) = self.scan.ended().now_or_never() {
            self.handle_scan(scanned);
        }
        if !self.reconciler.is_polling() {
            self.poll = Background::IDLE;
        } else if let Some(polled) = self.poll.ended().now_or_never() {
            self.reconciler.handle_poll(polled, self.environment.now());
        }
    }

    fn handle_scan(&mut self, scanned: Result<ScanResult>) {
        let scanned = scanned.unwrap_or_else(|error| ScanResult { preflight: None, reading: Err(error) });
        // Freeing a large reading takes long enough for an edit to notice.
        if let Some(replaced) = self.reconciler.handle_scan(scanned, self.environment.now()) {
            self.environment.run_aside(Box::pin(async move { drop(replaced) }));
        }
    }

    fn report_notices(&mut self) {
        self.reconciler.take_notices().into_iter().for_each(|notice| self.environment.report(notice));
    }

    /// Sleeps until there may be work. Returns false once the mailbox has been dropped.
    async fn wait(&mut self) -> bool {
        let until_wake = self.reconciler.next_wake().map(|wake| self.environment.time_until(wake));
        let sleep = until_wake.map_or(MAX_SLEEP, |time| time.min(MAX_SLEEP));
        tokio::select! {
            biased;
            () = self.stopping.cancelled() => {}
            delivery = self.inbox.next() => match delivery {
                Some((event, edited_at)) => self.reconciler.handle_event(event, edited_at, self.environment.now()),
                None => return false,
            },
            scanned = self.scan.ended() => self.handle_scan(scanned),
            polled = self.poll.ended() => self.reconciler.handle_poll(polled, self.environment.now()),
            () = tokio::time::sleep(sleep) => {}
        }
        true
    }
}

fn no_credentials() -> EngineError {
    EngineError::unavailable("the Engine's credentials cannot be used")
}
