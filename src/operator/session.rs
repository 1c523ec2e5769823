//! An Engine in service: its resources, its client, and the latest reading of it.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tokio::sync::watch;

use super::Shared;
use super::attempts::Attempts;
use super::queue::{after, backoff};
use super::scan::{Scan, Scanned};
use super::status::Carried;
use crate::api::{EngineSpec, Key};
use crate::engines::{Adapter, Connection, EngineError, Preflight, Product, Result};
use crate::grants::Catalog;
use crate::plan::{Context, Ledger, Observed, Planner, Query};

const RETRY_OF_SCAN: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(30));
/// For an engine that may be hanging.
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, PartialEq)]
pub enum Health {
    /// The first scan has not ended.
    Unknown,
    Up,
    Down(EngineError),
}

pub struct Session {
    pub product: &'static Product,
    pub catalog: Catalog,
    pub ledger: Ledger,
    pub observed: Observed,
    pub attempts: Attempts,
    pub health: Health,
    pub preflight: Preflight,
    pub adapter: Option<Arc<dyn Adapter>>,
    pub started: Timestamp,
    pub next_scan: Timestamp,
    /// True while an edit is being served, so that a scan gives way.
    pub editing: watch::Sender<bool>,
    /// The version of the Secret that the adapter was built from. `None` makes the next scan build a new one.
    secret_version: Option<String>,
    scan: Option<Scan>,
    failed_scans: u32,
    may_hasten_scan: Timestamp,
}

impl Session {
    pub fn new(product: &'static Product, spec: EngineSpec) -> Self {
        let now = Timestamp::now();
        Self {
            product,
            catalog: Catalog::new(spec, product.rules),
            ledger: Ledger::default(),
            observed: Observed::default(),
            attempts: Attempts::default(),
            health: Health::Unknown,
            preflight: Preflight::default(),
            adapter: None,
            started: now,
            next_scan: now,
            editing: watch::Sender::new(false),
            secret_version: None,
            scan: None,
            failed_scans: 0,
            may_hasten_scan: now,
        }
    }

    pub fn planner(&mut self, now: Timestamp) -> (Planner<'_>, &mut Ledger) {
        let cx = Context { view: self.catalog.at(now), observed: &self.observed };
        (Planner { cx, engine: self.product.rules }, &mut self.ledger)
    }

    pub fn set_spec(&mut self, spec: EngineSpec) {
        let connection = |spec: &EngineSpec| EngineSpec { tenants: Vec::new(), interval: None, ..spec.clone() };
        if connection(&spec) != connection(self.catalog.engine()) {
            // It may be another server, so nothing that was read can be trusted.
            (self.adapter, self.secret_version, self.health, self.observed) =
                (None, None, Health::Unknown, Observed::default());
        }
        self.catalog.set_engine(spec);
        self.scan_now();
    }

    /// Drops a scan that is under way, since it may have read before the reason for this one.
    pub fn scan_now(&mut self) {
        (self.scan, self.next_scan) = (None, Timestamp::now());
    }

    /// A read failed, so the Engine's status may be out of date. At most once an interval.
    pub fn doubt(&mut self) {
        if self.health == Health::Up && Timestamp::now() >= self.may_hasten_scan {
            (self.next_scan, self.may_hasten_scan) = (Timestamp::now(), after(self.interval()));
        }
    }

    pub fn interval(&self) -> Duration {
        self.catalog.engine().scan_interval().unwrap_or(Duration::from_mins(5))
    }

    pub fn settling_time(&self) -> Duration {
        self.adapter.as_ref().map(|adapter| adapter.settling_time()).unwrap_or_default()
    }

    /// If a resource was written for just before a restart, a read may still lack its grants.
    pub fn allow_for_lag(&mut self, key: &Key, carried: &Carried) {
        // A clock that was ahead must not make the wait any longer.
        let written = carried.last_written().map(|at| at.min(self.started));
        let settles = written.and_then(|at| at.checked_add(self.settling_time()).ok());
        if let Some((entry, settles)) = self.catalog.get(key).zip(settles.filter(|at| Timestamp::now() < *at)) {
            self.attempts.inherit(&entry.memory.inventory, settles);
        }
    }

    pub fn is_scanning(&self) -> bool {
        self.scan.is_some()
    }

    /// Builds a new adapter if the credentials have changed. Returns whether they have.
    pub async fn connect(&mut self, name: &str, shared: &Shared) -> Result<bool> {
        let fetched = shared.cluster.credentials(self.catalog.engine()).await;
        match &fetched {
            Ok((_, version)) if Some(version) == self.secret_version.as_ref() => return Ok(false),
            // An API server that is away for a moment must not stop an expiry.
            Err(EngineError::Unavailable(_)) if self.adapter.is_some() => return Ok(false),
            _ => {}
        }
        (self.adapter, self.secret_version) = (None, None);
        let (credentials, version) = fetched?;
        let connection = Connection {
            name: name.to_owned(),
            spec: self.catalog.engine().clone(),
            credentials,
            supervisor: shared.supervisor(name),
        };
        self.adapter = Some(shared.cluster.delivering((self.product.connect)(&connection)?).into());
        self.secret_version = Some(version);
        Ok(true)
    }

    pub async fn start_scan(&mut self, name: &str, shared: &Shared) {
        let connected = self.connect(name, shared).await.and_then(|_| self.client());
        let managed = crate::plan::remembered_targets(&self.catalog).collect();
        self.scan = Some(Scan::start(connected, managed, self.editing.subscribe()));
    }

    /// Never returns while there is no scan.
    pub async fn scanned(&mut self) -> Scanned {
        let Some(scan) = &mut self.scan else { return std::future::pending().await };
        scan.ended().await
    }

    pub fn take_scan(&mut self, (preflight, reading): Scanned) {
        let meanwhile = self.scan.take().map(|scan| scan.meanwhile).unwrap_or_default();
        self.preflight =
            preflight.unwrap_or_else(|| Preflight { missing_rights: Vec::new(), ..self.preflight.clone() });
        let wait = match reading {
            Ok(mut reading) => {
                reading.merge(meanwhile);
                (self.health, self.failed_scans) = (Health::Up, 0);
                // Freeing a large reading takes long enough for an edit to notice.
                let old = std::mem::replace(&mut self.observed, reading);
                _ = std::thread::Builder::new().spawn(|| drop(old));
                // Early by a little, so that Engines drift apart and none is later than its interval.
                self.interval().mul_f64(1.0 - fastrand::f64() / 10.0)
            }
            Err(error) => {
                self.failed_scans += 1;
                let asked = if let EngineError::Throttled(pause) = error { pause } else { Duration::ZERO };
                self.health = Health::Down(error);
                backoff(self.failed_scans, RETRY_OF_SCAN.0, RETRY_OF_SCAN.1).min(self.interval()).max(asked)
            }
        };
        self.next_scan = after(wait);
    }

    pub fn client(&self) -> Result<Arc<dyn Adapter>> {
        self.adapter.clone().ok_or_else(|| match &self.health {
            Health::Down(error) => error.clone(),
            _ => EngineError::unavailable("the Engine's credentials cannot be used"),
        })
    }

    pub async fn read(&mut self, query: &Query) -> Result<()> {
        let adapter = self.client()?;
        let reading = match &self.health {
            Health::Down(error) => {
                tokio::time::timeout(PATIENCE, adapter.read(query)).await.map_err(|_| error.clone())??
            }
            _ => adapter.read(query).await?,
        };
        self.absorb(reading);
        Ok(())
    }

    pub fn absorb(&mut self, reading: Observed) {
        if let Some(scan) = &mut self.scan {
            scan.meanwhile.merge(reading.clone());
        }
        self.observed.merge(reading);
    }
}
