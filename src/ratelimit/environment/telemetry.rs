//! The variables for logs, Prometheus, StatsD and traces.

use super::go;
use super::variables::Variables;

pub fn translate(variables: &mut Variables<'_>) {
    logs(variables);
    traces(variables);
    // All four are read first, so that none of them is said to have no effect.
    let is_disabled = variables.is_on("DISABLE_STATS");
    let is_prometheus = variables.is_on("USE_PROMETHEUS");
    let is_dogstatsd = variables.is_on("USE_DOG_STATSD");
    let is_statsd = variables.boolean("USE_STATSD").unwrap_or(!is_prometheus);
    if is_disabled {
        return;
    }
    if is_prometheus {
        prometheus(variables);
    }
    if is_statsd || is_dogstatsd {
        statsd(variables, is_dogstatsd);
    }
}

fn logs(variables: &mut Variables<'_>) {
    let level = variables.get("LOG_LEVEL").unwrap_or("warn").to_lowercase();
    let level = match level.as_str() {
        "warning" => "warn",
        "fatal" | "panic" => "error",
        level => level,
    };
    variables.set("log_level", "LOG_LEVEL", level);
    let format = match variables.get("LOG_FORMAT") {
        Some(format) if format.eq_ignore_ascii_case("json") => "json",
        _ => "text",
    };
    variables.set("log_format", "LOG_FORMAT", format);
}

fn prometheus(variables: &mut Variables<'_>) {
    let address = variables.get("PROMETHEUS_ADDR").unwrap_or(":9090");
    let address = match address.rsplit_once(':') {
        Some((host, port)) => format!("{}:{port}", go::listening_host(host)),
        None => address.into(),
    };
    variables.set("metrics_addr", "PROMETHEUS_ADDR", address);
    variables.copy("PROMETHEUS_PATH", "metrics_path");
    if variables.get("PROMETHEUS_MAPPER_YAML").is_some() {
        variables.warn(
            "PROMETHEUS_MAPPER_YAML is set, but Weir always publishes the default mapping's names",
        );
    }
}

fn statsd(variables: &mut Variables<'_>, is_dogstatsd: bool) {
    let host = variables.get("STATSD_HOST").unwrap_or("localhost");
    let address = variables.address(host, "STATSD_PORT", "8125");
    variables.set("statsd", "STATSD_HOST", address);
    if is_dogstatsd {
        variables.set("statsd_protocol", "USE_DOG_STATSD", "dogstatsd");
    } else {
        variables.convert("STATSD_PROTOCOL", "statsd_protocol", go::protocol);
    }
    variables.convert("STATS_FLUSH_INTERVAL", "statsd_interval", go::duration);
    let tags = go::map(variables.get_or("EXTRA_TAGS", ""));
    variables.set_all("statsd_tag", "EXTRA_TAGS", tags);
}

fn traces(variables: &mut Variables<'_>) {
    let exporters = variables.get("OTEL_TRACES_EXPORTER").unwrap_or_default();
    let is_on = variables
        .boolean("TRACING_ENABLED")
        .unwrap_or(exporters.contains("otlp"));
    if !is_on {
        // Left unset, an `OTEL_*` endpoint alone would switch them on, as it does not in that service.
        variables.set("traces", "TRACING_ENABLED", "none");
        return;
    }
    variables.set("traces", "TRACING_ENABLED", "otlp");
    variables.copy("TRACING_EXPORTER_PROTOCOL", "trace_protocol");
    variables.convert("TRACING_SAMPLING_RATE", "trace_ratio", go::ratio);

    let default_name = variables.get("OTEL_SERVICE_NAME").unwrap_or("RateLimit");
    let name = variables
        .get("TRACING_SERVICE_NAME")
        .unwrap_or(default_name);
    let mut attributes = vec![format!("service.name={name}")];
    if let Some(namespace) = variables.get("TRACING_SERVICE_NAMESPACE") {
        attributes.push(format!("service.namespace={namespace}"));
    }
    if let Some(id) = variables.get("TRACING_SERVICE_INSTANCE_ID") {
        attributes.push(format!("service.instance.id={id}"));
    }
    variables.set_all("trace_attribute", "TRACING_SERVICE_NAME", attributes);
}
