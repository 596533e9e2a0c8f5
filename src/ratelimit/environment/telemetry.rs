//! The variables for logs, Prometheus, StatsD and traces.

use super::{Variables, go};

impl Variables<'_> {
    pub(super) fn telemetry(&self) {
        self.logs();
        self.traces();
        let [is_disabled, is_prometheus, is_dog] =
            ["DISABLE_STATS", "USE_PROMETHEUS", "USE_DOG_STATSD"].map(|name| self.is_on(name));
        let is_statsd = self
            .get("USE_STATSD")
            .and_then(go::boolean)
            .unwrap_or(!is_prometheus);
        if is_prometheus && !is_disabled {
            self.prometheus();
        }
        if (is_statsd || is_dog) && !is_disabled {
            self.statsd(is_dog);
        }
    }

    fn logs(&self) {
        let level = match self
            .get("LOG_LEVEL")
            .unwrap_or("warn")
            .to_lowercase()
            .as_str()
        {
            "warning" => "warn".into(),
            "fatal" | "panic" => "error".into(),
            level => level.to_owned(),
        };
        self.set("log_level", "LOG_LEVEL", level);
        let is_json = self
            .get("LOG_FORMAT")
            .is_some_and(|format| format.eq_ignore_ascii_case("json"));
        self.set(
            "log_format",
            "LOG_FORMAT",
            if is_json { "json" } else { "text" },
        );
    }

    fn prometheus(&self) {
        let address = self.get("PROMETHEUS_ADDR").unwrap_or(":9090");
        let address = address
            .rsplit_once(':')
            .map_or(address.into(), |(host, port)| {
                format!("{}:{port}", go::listening_host(host))
            });
        self.set("metrics_addr", "PROMETHEUS_ADDR", address);
        self.copy("PROMETHEUS_PATH", "metrics_path");
        if self.get("PROMETHEUS_MAPPER_YAML").is_some() {
            self.warn("PROMETHEUS_MAPPER_YAML is set, but Weir always publishes the default mapping's names");
        }
    }

    fn statsd(&self, is_dog: bool) {
        let host = self.get("STATSD_HOST").unwrap_or("localhost");
        self.set(
            "statsd",
            "STATSD_HOST",
            self.address(host, "STATSD_PORT", "8125"),
        );
        match is_dog {
            true => self.set("statsd_protocol", "USE_DOG_STATSD", "dogstatsd"),
            false => self.convert("STATSD_PROTOCOL", "statsd_protocol", |own| {
                own.get(..3).map(String::from)
            }),
        }
        self.convert("STATS_FLUSH_INTERVAL", "statsd_interval", |own| {
            Some(format!("{}ms", go::milliseconds(own)?))
        });
        self.set_all(
            "statsd_tag",
            "EXTRA_TAGS",
            go::map(self.get_or("EXTRA_TAGS", "")),
        );
    }

    /// An endpoint alone does not switch them on, since that service would not have used it.
    fn traces(&self) {
        let is_standard = self
            .get("OTEL_TRACES_EXPORTER")
            .is_some_and(|exporter| exporter.contains("otlp"));
        let is_on = self
            .get("TRACING_ENABLED")
            .and_then(go::boolean)
            .unwrap_or(is_standard);
        self.set(
            "traces",
            "TRACING_ENABLED",
            if is_on { "otlp" } else { "none" },
        );
        if !is_on {
            return;
        }
        self.copy("TRACING_EXPORTER_PROTOCOL", "trace_protocol");
        self.convert("TRACING_SAMPLING_RATE", "trace_ratio", go::ratio);
        let usual_name = self.get("OTEL_SERVICE_NAME").unwrap_or("RateLimit");
        let attributes = [
            (
                "service.name",
                self.get("TRACING_SERVICE_NAME").or(Some(usual_name)),
            ),
            ("service.namespace", self.get("TRACING_SERVICE_NAMESPACE")),
            (
                "service.instance.id",
                self.get("TRACING_SERVICE_INSTANCE_ID"),
            ),
        ];
        let attributes = attributes
            .into_iter()
            .filter_map(|(name, value)| Some(format!("{name}={}", value?)));
        self.set_all(
            "trace_attribute",
            "TRACING_SERVICE_NAME",
            attributes.collect(),
        );
    }
}
