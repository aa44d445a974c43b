//! `/metrics`, in Prometheus's text format.

use std::fmt::{Display, Write};
use std::sync::Arc;
use std::time::SystemTime;

use axum::extract::State;
use axum::http::header;
use axum::response::Response;
use indexmap::IndexMap;

use super::WebState;
use crate::bridge::DeviceView;
use crate::bridge::record::Backlog;
use crate::line::{LineMeters, StationMeters};

#[derive(Default)]
struct Report {
    text: String,
    metric: &'static str,
}

impl Report {
    fn metric(&mut self, name: &'static str, kind: &str, help: &str) {
        self.metric = name;
        _ = writeln!(self.text, "# HELP fieldbridge_{name} {help}\n# TYPE fieldbridge_{name} {kind}");
    }

    fn sample(&mut self, suffix: &str, labels: &[(&str, &str)], value: impl Display) {
        let escaped = |text: &str| text.replace('\\', r"\\").replace('"', r#"\""#).replace('\n', r"\n");
        let labels: Vec<_> = labels.iter().map(|(key, text)| format!(r#"{key}="{}""#, escaped(text))).collect();
        let labels = if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
        _ = writeln!(self.text, "fieldbridge_{}{suffix}{labels} {value}", self.metric);
    }

    fn reply_times(&mut self, device: &str, meters: &StationMeters) {
        let bounds = StationMeters::REPLY_BOUNDS.iter().map(f64::to_string).chain(["+Inf".to_owned()]);
        let mut count = 0;
        for (bound, replies) in bounds.zip(&meters.replies) {
            count += replies.get();
            self.sample("_bucket", &[("device", device), ("le", &bound)], count);
        }
        self.sample("_sum", &[("device", device)], meters.reply_time.seconds());
        self.sample("_count", &[("device", device)], count);
    }
}

fn unix_seconds(time: SystemTime) -> f64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_millis() as f64 / 1000.0
}

type Metric<T, V> = (&'static str, &'static str, &'static str, fn(&T) -> V);

const PER_DEVICE: [Metric<DeviceView, u64>; 5] = [
    ("device_online", "gauge", "Whether the device answers.", |device| device.online.into()),
    ("requests_total", "counter", "Frames sent.", |device| device.meters.requests.get()),
    ("timeouts_total", "counter", "Requests that got no reply.", |device| device.meters.timeouts.get()),
    ("bad_frames_total", "counter", "Garbled frames skipped.", |device| device.meters.bad_frames.get()),
    ("dropped_events_total", "counter", "Events never published.", |device| device.dropped_events),
];

const PER_LINE: [Metric<LineMeters, f64>; 2] = [
    ("reconnects_total", "counter", "Times the port was opened again.", |line| line.reconnects.get() as f64),
    ("line_busy_seconds_total", "counter", "Time in exchanges; its rate is the line's utilisation.", |line| {
        line.busy_time.seconds()
    }),
];

const OF_RECORD: [Metric<Backlog, Option<f64>>; 4] = [
    ("record_waiting_rows", "gauge", "Rows that the broker has not acknowledged.", |it| Some(it.rows as f64)),
    ("record_oldest_timestamp_seconds", "gauge", "The time of the oldest of them.", |it| it.since.map(unix_seconds)),
    ("record_stored_bytes", "gauge", "What they take on the disk.", |it| Some(it.stored_bytes as f64)),
    ("record_dropped_rows_total", "counter", "Rows for which there was no room.", |it| Some(it.dropped as f64)),
];

pub async fn report(State(web): State<Arc<WebState>>) -> Response {
    web.respond_blocking(|web| ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], print(web))).await
}

fn print(web: &WebState) -> String {
    let devices = web.bridge.devices();
    let lines: IndexMap<_, _> =
        devices.iter().map(|device| (device.line.settings.name(), &device.line.meters)).collect();
    let mut report = Report::default();
    report.metric("broker_connected", "gauge", "Whether the broker is connected.");
    report.sample("", &[], u8::from(web.bridge.is_connected()));
    report.metric("dropped_log_lines_total", "counter", "Lines that the log's reader did not take in time.");
    report.sample("", &[], web.tools.dropped_log_lines());
    let backlog = web.bridge.with_journal(|journal| journal.backlog());
    for (name, kind, help, value) in OF_RECORD {
        report.metric(name, kind, help);
        value(&backlog).into_iter().for_each(|value| report.sample("", &[], value));
    }
    for (name, kind, help, value) in PER_DEVICE {
        report.metric(name, kind, help);
        devices.iter().for_each(|device| report.sample("", &[("device", &device.description.id)], value(device)));
    }
    for (name, kind, help, value) in PER_LINE {
        report.metric(name, kind, help);
        lines.iter().for_each(|(line, meters)| report.sample("", &[("line", line)], value(meters)));
    }
    report.metric("device_last_reply_timestamp_seconds", "gauge", "When the device last answered or reported.");
    for (device, time) in devices.iter().filter_map(|device| Some((&device.description.id, device.last_heard?))) {
        report.sample("", &[("device", device)], unix_seconds(time));
    }
    report.metric("point_value", "gauge", "A point's number, or 1 for ON. Absent while it is unknown or offline.");
    for id in devices.iter().map(|device| &device.description.id) {
        for (point, number) in web.bridge.numbers(id) {
            report.sample("", &[("device", id), ("point", &point.name)], number + 0.0);
        }
    }
    report.metric("reply_seconds", "histogram", "Time from a request to its reply.");
    devices.iter().for_each(|device| report.reply_times(&device.description.id, &device.meters));
    report.metric("commands_total", "counter", "Commands, by how they ended.");
    for device in &devices {
        for (outcome, count) in &device.outcomes {
            report.sample("", &[("device", &device.description.id), ("outcome", outcome)], count);
        }
    }
    report.text
}
