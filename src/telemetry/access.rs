//! The access log: one line a request, as `key=value` text or as JSON.

use std::io::Write;

use super::{Exchange, sink};
use crate::config::LogFormat;

pub fn write_access_line(format: LogFormat, exchange: &Exchange) {
    let (client, account) = exchange.client.map_or(("-", "-"), |(client, account)| (client, account));
    let time = humantime::format_rfc3339_micros(exchange.time);
    sink::append(|out| {
        let _ = match format {
            LogFormat::Text => write!(out, "{time}  INFO request"),
            LogFormat::Json => write!(out, r#"{{"timestamp":"{time}","level":"INFO","message":"request""#),
        };
        let mut line = Line { out, format };
        line.word("client", client);
        line.word("account", account);
        line.word("peer", exchange.peer);
        line.word("method", exchange.method);
        line.text("path", exchange.target);
        line.word("token", exchange.token);
        line.word("cache", exchange.cache);
        line.word("decision", if exchange.allowed { "allowed" } else { "refused" });
        if let Some(reason) = exchange.reason {
            line.word("reason", reason.name());
        }
        line.key("status").extend_from_slice(itoa::Buffer::new().format(exchange.status).as_bytes());
        let micros = exchange.elapsed.as_micros() as u64;
        let _ = write!(line.key("ms"), "{}.{:03}", micros / 1000, micros % 1000);
        for (key, value) in [("request_id", exchange.request_id), ("traceparent", exchange.traceparent)] {
            value.into_iter().for_each(|value| line.text(key, value));
        }
        out.extend_from_slice(if format == LogFormat::Json { b"}\n" } else { b"\n" });
    });
}

struct Line<'a> {
    out: &'a mut Vec<u8>,
    format: LogFormat,
}

impl Line<'_> {
    fn key(&mut self, key: &str) -> &mut Vec<u8> {
        let (before, after) = if self.format == LogFormat::Json { (",\"", "\":") } else { (" ", "=") };
        for part in [before, key, after] {
            self.out.extend_from_slice(part.as_bytes());
        }
        self.out
    }

    /// For a value that cannot hold a space or a quote.
    fn word(&mut self, key: &str, value: &str) {
        match self.format {
            LogFormat::Text => self.key(key).extend_from_slice(value.as_bytes()),
            LogFormat::Json => self.text(key, value),
        }
    }

    /// Quoted and escaped, so that a caller's text cannot end the value or the line.
    fn text(&mut self, key: &str, value: &str) {
        let _ = serde_json::to_writer(self.key(key), value);
    }
}
