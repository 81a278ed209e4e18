//! The Prometheus families. Labels come from fixed sets or from the configuration, never from
//! requests, and every series exists from the start. No other module names the metrics crate.

use std::sync::LazyLock;
use std::time::Duration;

use prometheus::core::Collector;
use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts,
    Registry, TextEncoder,
};

use crate::base::{Code, Error, Result};

/// What a request was for, which chooses the series that count it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Series {
    /// The ecosystem's position in the list given to [`Metrics::new`].
    pub ecosystem: Option<usize>,
    pub is_file: bool,
}

/// Where a response came from. A response built from several reads takes the outcome that comes
/// last in this order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Outcome {
    #[default]
    Hit,
    Revalidated,
    Miss,
    Stale,
}

impl Outcome {
    pub const ALL: [Outcome; 4] =
        [Outcome::Hit, Outcome::Revalidated, Outcome::Miss, Outcome::Stale];

    pub fn name(self) -> &'static str {
        match self {
            Outcome::Hit => "hit",
            Outcome::Revalidated => "revalidated",
            Outcome::Miss => "miss",
            Outcome::Stale => "stale",
        }
    }
}

const STATUS_CLASSES: [&str; 4] = ["2xx", "3xx", "4xx", "5xx"];
const LATENCY_BUCKETS: [f64; 11] = [0.0005, 0.002, 0.01, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0];
const UPSTREAM_OUTCOMES: [&str; 3] = ["ok", "not_found", "failed"];

/// The process has one log, so every mirror in the process exports this one family.
static DROPPED_LINES: LazyLock<Option<IntCounterVec>> = LazyLock::new(|| {
    let help = "Log lines that standard error did not take.";
    IntCounterVec::new(Opts::new("log_lines_dropped_total", help), &["log"]).ok()
});
const LOGS: [&str; 2] = ["diagnostic", "audit"];

pub(super) fn count_dropped_line(is_audit: bool) {
    if let Some(family) = &*DROPPED_LINES {
        family.with_label_values(&[LOGS[usize::from(is_audit)]]).inc();
    }
}

/// The series of one route, resolved once so that a request hashes no labels.
struct Counters {
    statuses: [IntCounter; 4],
    latency: Histogram,
    outcomes: [IntCounter; 4],
    bytes_from_cache: IntCounter,
    bytes_from_upstream: IntCounter,
}

pub struct Metrics {
    registry: Registry,
    routes: Vec<Counters>,
    refusals: IntCounterVec,
    upstream_requests: IntCounterVec,
    upstream_up: IntGaugeVec,
    fetched: IntCounterVec,
    verification_failures: IntCounterVec,
    rereleases: IntCounterVec,
    rerelease_alarms: IntGaugeVec,
    fills: IntCounterVec,
    downloads: IntCounterVec,
    reloads: IntCounterVec,
    pub fills_active: IntGauge,
    pub connections: IntGauge,
    pub store_size: IntGauge,
    pub store_max_size: IntGauge,
    pub store_up: IntGauge,
    pub store_writable: IntGauge,
    pub store_errors: IntCounter,
    pub evictions: IntCounter,
    pub certificate_expiry: IntGauge,
    config_valid: IntGauge,
}

fn register<Family: Collector + Clone + 'static>(
    registry: &Registry,
    family: prometheus::Result<Family>,
) -> prometheus::Result<Family> {
    let family = family?;
    registry.register(Box::new(family.clone())).map(|()| family)
}

/// Registers the series of every route: two for each ecosystem, after two for no ecosystem.
fn register_routes(registry: &Registry, ecosystems: &[&str]) -> prometheus::Result<Vec<Counters>> {
    let counters = |name: &str, help: &str, label| {
        register(registry, IntCounterVec::new(Opts::new(name, help), &["ecosystem", "type", label]))
    };
    let requests = counters("requests_total", "Requests answered.", "status")?;
    let results =
        counters("cache_results_total", "Successful answers, by where they came from.", "result")?;
    let bytes = counters("served_bytes_total", "Body bytes sent to clients.", "source")?;
    let latency =
        HistogramOpts::new("request_duration_seconds", "Time until the answer's headers.")
            .buckets(LATENCY_BUCKETS.to_vec());
    let latency = register(registry, HistogramVec::new(latency, &["ecosystem", "type"]))?;
    let ecosystems = ["none"].iter().chain(ecosystems).copied();
    let routes = ecosystems.flat_map(|ecosystem| [(ecosystem, "document"), (ecosystem, "file")]);
    let series = |(ecosystem, kind)| {
        let counter =
            |family: &IntCounterVec, value| family.with_label_values(&[ecosystem, kind, value]);
        Counters {
            statuses: STATUS_CLASSES.map(|class| counter(&requests, class)),
            latency: latency.with_label_values(&[ecosystem, kind]),
            outcomes: Outcome::ALL.map(|outcome| counter(&results, outcome.name())),
            bytes_from_cache: counter(&bytes, "cache"),
            bytes_from_upstream: counter(&bytes, "upstream"),
        }
    };
    Ok(routes.map(series).collect())
}

impl Metrics {
    pub fn new(ecosystems: &[&str]) -> Result<Metrics> {
        Metrics::register(ecosystems)
            .map_err(|cause| Error::internal(format!("cannot set up metrics: {cause}")))
    }

    fn register(ecosystems: &[&str]) -> prometheus::Result<Metrics> {
        let registry = Registry::new_custom(Some("plugmirror".to_owned()), None)?;
        let counter = |name: &str, help: &str| register(&registry, IntCounter::new(name, help));
        let gauge = |name: &str, help: &str| register(&registry, IntGauge::new(name, help));
        let counters = |name: &str, help: &str, labels: &[&str]| {
            register(&registry, IntCounterVec::new(Opts::new(name, help), labels))
        };
        let gauges = |name: &str, help: &str, label| {
            register(&registry, IntGaugeVec::new(Opts::new(name, help), &[label]))
        };
        let by_upstream = |name, help| counters(name, help, &["upstream"]);
        let by_outcome = |name, help| counters(name, help, &["outcome"]);
        let build_info = gauges("build_info", "The running version.", "version")?;
        build_info.with_label_values(&[env!("CARGO_PKG_VERSION")]).set(1);
        if let Some(family) = DROPPED_LINES.clone() {
            LOGS.iter().for_each(|log| drop(family.with_label_values(&[log])));
            registry.register(Box::new(family))?;
        }
        let metrics = Metrics {
            routes: register_routes(&registry, ecosystems)?,
            refusals: counters(
                "refusals_total",
                "Requests refused or failed, by error code.",
                &["reason"],
            )?,
            upstream_requests: counters(
                "upstream_requests_total",
                "Requests sent upstream.",
                &["upstream", "outcome"],
            )?,
            upstream_up: gauges(
                "upstream_up",
                "0 if the last attempt found the upstream down.",
                "upstream",
            )?,
            fetched: by_upstream("fetched_bytes_total", "Body bytes received from upstream.")?,
            verification_failures: by_upstream(
                "verification_failures_total",
                "Downloads refused for their digest or signature.",
            )?,
            rereleases: by_upstream(
                "rereleases_total",
                "Held files that upstream published again with other bytes.",
            )?,
            rerelease_alarms: gauges(
                "rerelease_alarms",
                "Re-release alarms that stand until a purge.",
                "upstream",
            )?,
            fills: by_outcome("fills_total", "File downloads that have ended.")?,
            downloads: by_outcome("downloads_total", "Downloads by clients that have ended.")?,
            reloads: by_outcome("reloads_total", "Attempts to reload the configuration.")?,
            fills_active: gauge("fills_active", "File downloads under way.")?,
            connections: gauge("connections", "Open client connections.")?,
            store_size: gauge("store_size_bytes", "Size of the files in the store.")?,
            store_max_size: gauge("store_max_size_bytes", "The store's size cap, or 0.")?,
            store_up: gauge("store_up", "0 while the bucket is unreachable.")?,
            store_writable: gauge("store_writable", "0 while the store's disk refuses writes.")?,
            store_errors: counter(
                "store_errors_total",
                "Failed store operations and damaged objects.",
            )?,
            evictions: counter("evictions_total", "Files removed to stay within a size cap.")?,
            certificate_expiry: gauge(
                "certificate_expiry_timestamp_seconds",
                "When the HTTPS certificate expires, or 0.",
            )?,
            config_valid: gauge(
                "config_valid",
                "0 while a bad configuration file leaves an older one in force.",
            )?,
            registry,
        };
        for code in Code::ALL {
            metrics.refusals.with_label_values(&[code.name()]);
        }
        for outcome in ["ok", "failed"] {
            metrics.fills.with_label_values(&[outcome]);
            metrics.reloads.with_label_values(&[outcome]);
        }
        for outcome in ["served", "cut", "abandoned"] {
            metrics.downloads.with_label_values(&[outcome]);
        }
        metrics.store_up.set(1);
        metrics.store_writable.set(1);
        metrics.config_valid.set(1);
        Ok(metrics)
    }

    /// Creates the series of these upstreams. Each upstream starts as up, as in a new `Client`.
    pub fn declare_upstreams(&self, names: &[&str]) {
        self.upstream_up.reset();
        self.rerelease_alarms.reset();
        for &name in if names.is_empty() { &["none"] } else { names } {
            self.upstream_up.with_label_values(&[name]).set(1);
            self.rerelease_alarms.with_label_values(&[name]);
            for family in [&self.fetched, &self.verification_failures, &self.rereleases] {
                family.with_label_values(&[name]);
            }
            for outcome in UPSTREAM_OUTCOMES {
                self.upstream_requests.with_label_values(&[name, outcome]);
            }
        }
    }

    pub fn download_ended(&self, outcome: &str) {
        self.downloads.with_label_values(&[outcome]).inc();
    }

    fn counters_of(&self, series: Series) -> &Counters {
        let ecosystem = series.ecosystem.map_or(0, |position| position + 1);
        &self.routes[ecosystem * 2 + usize::from(series.is_file)]
    }

    pub fn answered(&self, series: Series, status: u16, outcome: Option<Outcome>, took: Duration) {
        let counters = self.counters_of(series);
        counters.statuses[usize::from(status / 100).clamp(2, 5) - 2].inc();
        counters.latency.observe(took.as_secs_f64());
        if let Some(outcome) = outcome {
            counters.outcomes[outcome as usize].inc();
        }
    }

    pub fn served(&self, series: Series, outcome: Outcome, bytes: u64) {
        let counters = self.counters_of(series);
        match outcome {
            Outcome::Miss => counters.bytes_from_upstream.inc_by(bytes),
            _ => counters.bytes_from_cache.inc_by(bytes),
        }
    }

    pub fn refused(&self, code: Code) {
        self.refusals.with_label_values(&[code.name()]).inc();
    }

    /// Counts a request to an upstream. `status` is `None` if there was no response.
    pub fn asked_upstream(&self, upstream: &str, status: Option<u16>) {
        let outcome = match status {
            Some(..400) => "ok",
            Some(404) => "not_found",
            _ => "failed",
        };
        self.upstream_requests.with_label_values(&[upstream, outcome]).inc();
    }

    pub fn upstream_is_up(&self, upstream: &str, up: bool) {
        self.upstream_up.with_label_values(&[upstream]).set(up.into());
    }

    pub fn fetched(&self, upstream: &str, bytes: usize) {
        self.fetched.with_label_values(&[upstream]).inc_by(bytes as u64);
    }

    pub fn failed_verification(&self, upstream: &str) {
        self.verification_failures.with_label_values(&[upstream]).inc();
    }

    pub fn rereleased(&self, upstream: &str) {
        self.rereleases.with_label_values(&[upstream]).inc();
    }

    pub fn set_alarms(&self, upstream: &str, standing: usize) {
        self.rerelease_alarms.with_label_values(&[upstream]).set(standing as i64);
    }

    pub fn fill_ended(&self, ok: bool) {
        self.fills.with_label_values(&[if ok { "ok" } else { "failed" }]).inc();
    }

    pub fn reloaded(&self, ok: bool) {
        self.reloads.with_label_values(&[if ok { "ok" } else { "failed" }]).inc();
        self.config_valid.set(ok.into());
    }

    /// How many responses since the start had this outcome.
    pub fn answers(&self, outcome: Outcome) -> u64 {
        self.routes.iter().map(|counters| counters.outcomes[outcome as usize].get()).sum()
    }

    pub fn bytes_from_cache(&self) -> u64 {
        self.routes.iter().map(|counters| counters.bytes_from_cache.get()).sum()
    }

    pub fn render(&self) -> String {
        TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
    }
}
