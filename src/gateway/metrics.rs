//! `/metrics`. No label holds anything that a caller chose.

use super::context::Gateway;
use super::problem::{Code, Problem, Response};
use super::relay::BUNDLED_CALLS;
use super::status;
use actix_web::http::StatusCode;
use actix_web::{HttpResponse, web};
use prometheus_client::encoding::text::{encode, encode_registry};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;
use std::time::Duration;

const PREFIX: &str = "iaccf_gateway";

pub(super) struct Metrics {
    pub calls: Counter,
    responses: Family<[(&'static str, String); 2], Counter>,
    seconds: Family<[(&'static str, String); 1], Histogram>,
    registry: Registry,
}

impl Metrics {
    pub fn new() -> Metrics {
        let (calls, responses) = (Counter::default(), Family::default());
        let buckets: fn() -> Histogram = || Histogram::new(exponential_buckets(0.001, 2.0, 16));
        let seconds = Family::new_with_constructor(buckets);
        let mut registry = Registry::with_prefix(PREFIX);
        registry.register(
            "calls",
            "Calls answered with a receipt, repeats included",
            calls.clone(),
        );
        registry.register("responses", "Answers, by route and status", responses.clone());
        registry.register("response_seconds", "Time until an answer began", seconds.clone());
        Metrics { calls, responses, seconds, registry }
    }

    pub fn record(&self, pattern: Option<String>, status: StatusCode, took: Duration) {
        let route = ("route", pattern.unwrap_or_else(|| "other".into()));
        self.responses.get_or_create(&[route.clone(), ("status", status.as_str().into())]).inc();
        self.seconds.get_or_create(&[route]).observe(took.as_secs_f64());
    }
}

pub(super) async fn render(gateway: web::Data<Gateway>) -> Response {
    let (overview, mut now) = (gateway.client.overview(), Registry::with_prefix(PREFIX));
    let epoch = overview.lineage.current();
    let bundled = BUNDLED_CALLS - gateway.bundled.available_permits();
    for (name, help, value) in [
        (
            "serving_replicas",
            "Replicas that answer and take part",
            status::serving(&overview) as u64,
        ),
        ("quorum", "How many of them it needs", epoch.configuration.quorum() as u64),
        ("configuration", "Handovers so far", epoch.number),
        ("min_index", "What it would sign with", overview.min_index.unwrap_or_default().0),
        ("streams", "Open streams of events", gateway.seats.open_streams() as u64),
        ("bundled_calls", "Calls of bundles in flight", bundled as u64),
    ] {
        now.register(name, help, ConstGauge::new(value as i64));
    }
    let mut text = String::new();
    encode_registry(&mut text, &gateway.metrics.registry)
        .and_then(|()| encode(&mut text, &now))
        .map_err(|error| Problem::new(Code::Unavailable, error))?;
    Ok(HttpResponse::Ok()
        .content_type("application/openmetrics-text; version=1.0.0; charset=utf-8")
        .body(text))
}
