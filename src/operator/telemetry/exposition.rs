//! The metrics as Prometheus reads them. `docs/guides/monitoring.md` lists them.

use std::fmt::{Error, Result};
use std::sync::Arc;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, text};
use prometheus_client::metrics::TypedMetric;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;

use super::metrics::{EngineMetrics, Metrics, Phase};
use crate::reconcile::{ResourceSummary, Service};

pub const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

type Labels = Vec<(&'static str, String)>;

pub fn render(metrics: Arc<Metrics>) -> std::result::Result<String, Error> {
    let mut registry = Registry::with_prefix("flowgrant");
    registry.register_collector(Box::new(Scrape(metrics)));
    let mut page = String::new();
    text::encode(&mut page, &registry).map(|()| page)
}

#[derive(Debug)]
struct Scrape(Arc<Metrics>);

impl Collector for Scrape {
    fn encode(&self, encoder: DescriptorEncoder) -> Result {
        let mut page = Page { encoder, engines: self.0.served() };
        let version = vec![("version", env!("CARGO_PKG_VERSION").to_owned())];
        page.family("build_info", "The release that is running.", [(version, gauge(1))])?;
        let leads = matches!(self.0.phase(), Phase::Listing | Phase::Serving);
        let help = "Whether this process serves the Engines. Only the leader has the other series.";
        ConstGauge::new(i64::from(leads)).encode(page.encoder.encode_descriptor(
            "leader",
            help,
            None,
            ConstGauge::<i64>::TYPE,
        )?)?;
        page.engines()?;
        page.resources()
    }
}

fn gauge(value: usize) -> ConstGauge {
    ConstGauge::new(i64::try_from(value).unwrap_or(i64::MAX))
}

struct Page<'a> {
    encoder: DescriptorEncoder<'a>,
    engines: Vec<(String, Service, Arc<EngineMetrics>)>,
}

impl Page<'_> {
    fn engines(&mut self) -> Result {
        let help = "Whether the last scan succeeded, with every right that the credentials need.";
        self.single("engine_up", help, |service, _| gauge(service.up.into()))?;
        let help = "Time since the last good scan, or since this leader began to serve the Engine.";
        self.single("engine_scan_age_seconds", help, |_, engine| ConstGauge::new(engine.scan_age().as_secs_f64()))?;
        let help = "The Engine's interval between scans.";
        self.single("engine_scan_interval_seconds", help, |service, _| {
            ConstGauge::new(service.interval.as_secs_f64())
        })?;
        let help = "Role holders, hand-made keys and open workflows that no resource names.";
        self.labelled("engine_unmanaged", help, |_, engine| {
            engine.unmanaged().map(|(kind, count)| (vec![("kind", format!("{kind:?}"))], gauge(count))).collect()
        })?;
        self.labelled("engine_calls", "Requests to the engine, retries included.", |_, engine| {
            engine
                .calls
                .iter()
                .map(|(outcome, calls)| (vec![("outcome", (*outcome).to_owned())], calls.clone()))
                .collect()
        })?;
        let help = "Time that requests waited for the request budget or a Retry-After, added up.";
        self.single("engine_throttled_seconds", help, |_, engine| engine.throttled_seconds.clone())
    }

    fn resources(&mut self) -> Result {
        self.labelled("resources", "Resources, by the reason of their Ready condition.", |_, engine| {
            let count_by =
                engine.count_by(|it| Some(vec![("kind", it.kind.to_string()), ("reason", it.reason.clone())]));
            count_by.into_iter().map(|(labels, count)| (labels, gauge(count))).collect()
        })?;
        self.counted("resources_drifted", "Resources that the engine differs from.", |it| it.drifted)?;
        self.counted("resources_missing_consent", "Policies whose actor lacks consent.", |it| it.lacks_consent)?;
        self.counted("resources_revoking", "Resources that may have grants left to revoke.", |it| it.revoking)?;
        let help = "Settings that were changed in the engine, and set back.";
        self.single("drift_corrections", help, |_, engine| engine.corrections.clone())?;
        let help = "From an edit or expiry until the engine shows all the writes that it called for.";
        self.single("time_to_enforce_seconds", help, |_, engine| engine.time_to_enforce.clone())?;
        let help = "From an edit, deletion or expiry until the engine shows that the access is gone.";
        self.single("time_to_revoke_seconds", help, |_, engine| engine.time_to_revoke.clone())
    }

    fn counted(&mut self, name: &str, help: &str, which: fn(&ResourceSummary) -> bool) -> Result {
        self.single(name, help, |_, engine| gauge(engine.count_by(|it| which(it).then_some(())).into_values().sum()))
    }

    /// One series for each Engine.
    fn single<M>(&mut self, name: &str, help: &str, metric: impl Fn(Service, &EngineMetrics) -> M) -> Result
    where
        M: EncodeMetric + TypedMetric,
    {
        self.labelled(name, help, |service, engine| vec![(Labels::new(), metric(service, engine))])
    }

    fn labelled<M>(
        &mut self,
        name: &str,
        help: &str,
        of: impl Fn(Service, &EngineMetrics) -> Vec<(Labels, M)>,
    ) -> Result
    where
        M: EncodeMetric + TypedMetric,
    {
        let mut series = Vec::new();
        for (engine, service, metrics) in &self.engines {
            for (mut labels, metric) in of(*service, metrics) {
                labels.insert(0, ("engine", engine.clone()));
                series.push((labels, metric));
            }
        }
        self.family(name, help, series)
    }

    fn family<M>(&mut self, name: &str, help: &str, series: impl IntoIterator<Item = (Labels, M)>) -> Result
    where
        M: EncodeMetric + TypedMetric,
    {
        let mut family = self.encoder.encode_descriptor(name, help, None, M::TYPE)?;
        series.into_iter().try_for_each(|(labels, metric)| metric.encode(family.encode_family(&labels)?))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::api::Kind;
    use crate::engines::CallOutcome;

    /// `make lint` gives the same file to promtool.
    #[tokio::test(start_paused = true)]
    async fn the_page_shows_what_exists_and_nothing_else() {
        let metrics = Arc::<Metrics>::default();
        metrics.enter(Phase::Serving);
        let service = Some(Service { up: true, interval: Duration::from_mins(5) });
        let (keep, _only_referred_to) = (metrics.engine("keep"), metrics.engine("a \"tenant's\" text"));
        keep.set_service(service);
        keep.set_unmanaged([2, 1, 0]);
        metrics.engine("deleted").set_service(service);

        let summary = |reason: &str, bad| ResourceSummary {
            kind: Kind::WorkflowPolicy,
            reason: reason.to_owned(),
            drifted: bad,
            lacks_consent: bad,
            revoking: false,
        };
        let _resources = [("Reconciled", false), ("Reconciled", false), ("ConsentMissing", true)]
            .map(|(reason, bad)| keep.count(summary(reason, bad)));
        drop(keep.count(summary("Progressing", true)));
        keep.call_ended(CallOutcome::Throttled);
        keep.throttled_seconds.inc_by(1.5);
        keep.time_to_revoke.observe(0.75);
        tokio::time::sleep(Duration::from_secs(42)).await;

        let page = render(metrics).unwrap().replace(env!("CARGO_PKG_VERSION"), "VERSION");
        assert!(page == include_str!("testdata/metrics.txt"), "the page is now:\n{page}");
    }
}
