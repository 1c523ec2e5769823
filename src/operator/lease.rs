//! Failover by Lease. Every update is a compare-and-swap, and every process goes by its own clock alone.
//!
//! ```text
//! last renewal sent          2/3                   5/6                    the whole duration
//! ├─── may write to engines ──┼── finishes in hand ──┼── does nothing ──────┼── a standby takes over
//! ```

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context as _;
use futures::StreamExt;
use jiff::Timestamp;
use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use kube::api::{Api, ObjectMeta, PostParams};
use kube::runtime::WatchStreamExt;
use kube::runtime::watcher::watch_object;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};

use crate::cluster::{Cluster, MANAGER};

#[derive(Clone)]
pub struct Election {
    /// The name of a Lease in the operator's namespace.
    pub lease: String,
    pub duration: Duration,
}

/// One spell as the leader. Once it is over it stays over, even if this process leads again.
#[derive(Clone)]
pub struct Term {
    writes_until: Arc<watch::Sender<Instant>>,
}

impl Term {
    fn new(sent: Instant, duration: Duration) -> Self {
        Self { writes_until: Arc::new(watch::Sender::new(sent + duration * 2 / 3)) }
    }

    /// Asks the clock, so it is right even in a process that was frozen and has run no timer since.
    pub fn is_current(&self) -> bool {
        Instant::now() < self.end()
    }

    fn end(&self) -> Instant {
        *self.writes_until.borrow()
    }

    fn extend(&self, sent: Instant, duration: Duration) {
        if self.is_current() {
            self.writes_until.send_replace(sent + duration * 2 / 3);
        }
    }

    fn end_now(&self) {
        self.writes_until.send_modify(|end| *end = Instant::now().min(*end));
    }
}

/// The last time that another process was seen to renew.
#[derive(Default)]
struct Rival(Option<(Option<String>, Instant)>);

impl Rival {
    /// When the Lease may be taken, if not at once. `renewTime` is by another machine's clock, so what counts is how
    /// long the Lease has been seen not to change.
    fn holds_until(&mut self, lease: Option<&Lease>, us: &str, usual: Duration, now: Instant) -> Option<Instant> {
        let Some(lease) = lease else {
            // Deleting a Lease does not stop its holder.
            return self.0.as_ref().map(|(_, until)| *until).filter(|until| now < *until);
        };
        if holder(lease).is_none_or(|holder| holder == us) {
            self.0 = None;
            return None;
        }
        let version = &lease.metadata.resource_version;
        self.0.take_if(|(seen, _)| seen != version);
        let seconds = lease.spec.as_ref().and_then(|spec| u64::try_from(spec.lease_duration_seconds?).ok());
        let (_, until) =
            self.0.get_or_insert_with(|| (version.clone(), now + seconds.map_or(usual, Duration::from_secs)));
        Some(*until).filter(|until| now < *until)
    }
}

fn holder(lease: &Lease) -> Option<&str> {
    lease.spec.as_ref()?.holder_identity.as_deref().filter(|holder| !holder.is_empty())
}

enum Attempt {
    /// With the time just before the update was sent.
    Won(Instant),
    HeldUntil(Instant),
}

pub struct Elector {
    leases: Api<Lease>,
    election: Election,
    identity: String,
    rival: Rival,
    /// As our last update left it, which spares a read before the next.
    ours: Option<Lease>,
}

impl Elector {
    pub fn new(cluster: &Cluster, election: Election) -> Self {
        // A restarted container has the same host name, and must not take the Lease for its own.
        let host = std::env::var("HOSTNAME").unwrap_or_else(|_| MANAGER.to_owned());
        Self {
            leases: Api::namespaced(cluster.client.clone(), &cluster.namespace),
            election,
            identity: format!("{host}_{:016x}", fastrand::u64(..)),
            rival: Rival::default(),
            ours: None,
        }
    }

    /// Waits until this process leads. `reached` hears whether each attempt could reach the Lease.
    pub async fn acquire(&mut self, reached: impl Fn(bool)) -> Term {
        tracing::info!(lease = self.election.lease, identity = self.identity, "standing by");
        // The watch only wakes this loop early, so nothing depends on its being up to date.
        let mut changes = watch_object(self.leases.clone(), &self.election.lease).default_backoff().boxed();
        loop {
            let attempt = self.attempt().await;
            reached(attempt.is_ok());
            let retry = Instant::now() + self.period();
            let wake = match attempt {
                Ok(Attempt::Won(sent)) => {
                    tracing::info!(lease = self.election.lease, identity = self.identity, "leading");
                    return Term::new(sent, self.election.duration);
                }
                Ok(Attempt::HeldUntil(until)) => until.min(retry),
                Err(error) => {
                    tracing::warn!(lease = self.election.lease, error = format!("{error:#}"), "cannot reach the Lease");
                    retry
                }
            };
            tokio::select! {
                () = sleep_until(wake) => {}
                Some(Ok(_)) = changes.next() => {}
            }
        }
    }

    /// Renews until the term is over. Returns the time by which all of its work must have stopped.
    pub async fn hold(&mut self, term: &Term) -> Instant {
        while term.is_current() {
            let renewal = async {
                sleep(self.period()).await;
                self.attempt().await
            };
            match timeout_at(term.end(), renewal).await {
                Ok(Ok(Attempt::Won(sent))) => term.extend(sent, self.election.duration),
                Ok(Ok(Attempt::HeldUntil(_))) => {
                    term.end_now();
                    return term.end();
                }
                Ok(Err(error)) => {
                    tracing::warn!(lease = self.election.lease, error = format!("{error:#}"), "cannot renew the Lease");
                }
                Err(_) => {}
            }
        }
        term.end() + self.election.duration / 6
    }

    /// Lets a standby take over at once.
    pub async fn release(&mut self, term: &Term) {
        term.end_now();
        let release = async {
            let Some(mut lease) = self.leases.get_opt(&self.election.lease).await? else { return Ok(()) };
            if holder(&lease) == Some(&self.identity) {
                lease.spec.get_or_insert_default().holder_identity = None;
                self.leases.replace(&self.election.lease, &params(), &lease).await?;
            }
            Ok(())
        };
        match in_time(self.election.duration, Box::pin(release)).await {
            Ok(()) => tracing::info!(lease = self.election.lease, "released the Lease"),
            Err(error) => tracing::warn!(error = format!("{error:#}"), "cannot release the Lease, so it will run out"),
        }
    }

    fn period(&self) -> Duration {
        self.election.duration / 7
    }

    async fn attempt(&mut self) -> anyhow::Result<Attempt> {
        in_time(self.election.duration, async {
            loop {
                match Box::pin(self.claim()).await {
                    // Another process was quicker, or the Lease was deleted: look again.
                    Err(kube::Error::Api(status)) if status.code == 409 => {}
                    result => return result,
                }
            }
        })
        .await
    }

    async fn claim(&mut self) -> kube::Result<Attempt> {
        let Election { lease: name, duration } = &self.election;
        let found = match self.ours.take() {
            Some(ours) => Some(ours),
            None => self.leases.get_opt(name).await?,
        };
        let sent = Instant::now();
        if let Some(until) = self.rival.holds_until(found.as_ref(), &self.identity, *duration, sent) {
            return Ok(Attempt::HeldUntil(until));
        }
        let spec = Some(self.claimed(found.as_ref()));
        self.ours = Some(if let Some(Lease { metadata, .. }) = found {
            self.leases.replace(name, &params(), &Lease { metadata, spec }).await?
        } else {
            let metadata = ObjectMeta { name: Some(name.clone()), ..ObjectMeta::default() };
            self.leases.create(&params(), &Lease { metadata, spec }).await?
        });
        Ok(Attempt::Won(sent))
    }

    fn claimed(&self, found: Option<&Lease>) -> LeaseSpec {
        let now = MicroTime(Timestamp::now());
        let mut spec = found.and_then(|lease| lease.spec.clone()).unwrap_or_default();
        if spec.holder_identity.as_ref() != Some(&self.identity) {
            spec.holder_identity = Some(self.identity.clone());
            spec.acquire_time = Some(now.clone());
            spec.lease_transitions = Some(spec.lease_transitions.map_or(0, |count| count.saturating_add(1)));
        }
        let lease_duration_seconds = i32::try_from(self.election.duration.as_secs()).ok();
        LeaseSpec { renew_time: Some(now), lease_duration_seconds, ..spec }
    }
}

fn params() -> PostParams {
    PostParams { field_manager: Some(MANAGER.to_owned()), dry_run: false }
}

/// Short enough that a call which hangs leaves time for another within the term.
async fn in_time<T>(duration: Duration, calls: impl Future<Output = kube::Result<T>>) -> anyhow::Result<T> {
    Ok(timeout(duration / 4, calls).await.context("the API server did not answer in time")??)
}

#[cfg(test)]
mod tests {
    use super::*;

    const DURATION: Duration = Duration::from_secs(15);

    fn lease(holder: &str, version: u32, seconds: i32) -> Lease {
        let spec = serde_json::json!({"holderIdentity": holder, "leaseDurationSeconds": seconds, "renewTime": "2001-01-01T00:00:00.000000Z"});
        serde_json::from_value(serde_json::json!({"metadata": {"resourceVersion": version.to_string()}, "spec": spec}))
            .unwrap()
    }

    #[test]
    fn a_standby_waits_exactly_the_holders_duration_from_the_last_change_that_it_saw() {
        let (mut rival, start) = (Rival::default(), Instant::now());
        let at = |seconds| start + Duration::from_secs(seconds);
        let mut see = |lease: Option<Lease>, seconds| rival.holds_until(lease.as_ref(), "us", DURATION, at(seconds));
        assert_eq!(see(None, 0), None);
        assert_eq!(see(Some(lease("them", 1, 30)), 0), Some(at(30)), "their renewTime is long past, and is ignored");
        assert_eq!(see(Some(lease("them", 2, 30)), 10), Some(at(40)));
        assert_eq!(see(Some(lease("them", 2, 30)), 39), Some(at(40)));
        assert_eq!(see(None, 39), Some(at(40)), "deleting the Lease is no way to take it");
        assert_eq!(see(Some(lease("them", 2, 30)), 40), None);
        assert_eq!(see(Some(lease("them", 3, -1)), 50), Some(at(65)));
        assert_eq!(see(Some(lease("", 4, 30)), 51), None, "it was released");
        assert_eq!(see(Some(lease("us", 5, 30)), 52), None);
    }

    #[tokio::test(start_paused = true)]
    async fn a_term_ends_well_before_the_lease_and_never_resumes() {
        let term = Term::new(Instant::now(), DURATION);
        sleep(Duration::from_secs(9)).await;
        term.extend(Instant::now(), DURATION);
        sleep(Duration::from_secs(9)).await;
        assert!(term.is_current());
        sleep(Duration::from_secs(1)).await;
        assert!(!term.is_current());
        term.extend(Instant::now(), DURATION);
        assert!(!term.is_current());
    }
}
