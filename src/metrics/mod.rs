//! The HTTP endpoint for Prometheus and for health probes: requests in, responses out.
//!
//! The metrics are made from the text of INFO, as redis_exporter makes them, so they can hold
//! neither keys nor values.

mod exposition;
mod names;

pub use self::exposition::render;

/// A request's line and headers may not be longer.
const MAX_REQUEST: usize = 8 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Metrics,
    Health,
    Readiness,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    /// What was asked for, or the status that refuses it.
    pub route: Result<Route, &'static str>,
    wants_body: bool,
}

impl Request {
    /// Parses a request, or returns `None` while it is incomplete.
    pub fn parse(input: &[u8]) -> Option<Self> {
        let head = &input[..input.len().min(MAX_REQUEST)];
        let is_whole =
            [&b"\r\n\r\n"[..], b"\n\n"].iter().any(|end| memchr::memmem::find(head, end).is_some());
        let mut words = head.split(u8::is_ascii_whitespace);
        let method = words.next()?;
        let target = words.next().unwrap_or_default();
        let route = match (method, target.split(|&byte| byte == b'?').next()?) {
            _ if !is_whole && head.len() < MAX_REQUEST => return None,
            _ if !is_whole => Err("431 Request Header Fields Too Large"),
            (b"GET" | b"HEAD", b"/metrics") => Ok(Route::Metrics),
            (b"GET" | b"HEAD", b"/healthz") => Ok(Route::Health),
            (b"GET" | b"HEAD", b"/readyz") => Ok(Route::Readiness),
            (b"GET" | b"HEAD", _) => Err("404 Not Found"),
            _ => Err("405 Method Not Allowed"),
        };
        Some(Self { route, wants_body: method != b"HEAD" })
    }

    pub fn response(self, status: &str, body: &str) -> String {
        format!(
            "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
             Content-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n{}",
            body.len(),
            if self.wants_body { body } else { "" }
        )
    }
}
