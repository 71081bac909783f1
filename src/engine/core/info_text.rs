//! The text of one section of INFO, to which each subsystem adds its lines.

use std::fmt::{Display, Write};

#[derive(Default)]
pub struct InfoText(String);

impl InfoText {
    pub fn titled(title: &str) -> Self {
        Self(format!("# {title}\r\n"))
    }

    pub fn text(&self) -> &str {
        &self.0
    }

    pub fn into_text(self) -> String {
        self.0
    }

    /// Adds a line. A line break in the value becomes a space.
    pub fn field(&mut self, name: impl Display, value: impl Display) {
        let line = format!("{name}:{value}").replace(['\r', '\n'], " ");
        let _ = write!(self.0, "{line}\r\n");
    }

    /// Adds 1 or 0.
    pub fn flag(&mut self, name: &str, value: bool) {
        self.field(name, u8::from(value));
    }

    /// Adds a number of bytes, and the same for people under `name_human`.
    pub fn bytes(&mut self, name: &str, bytes: usize) {
        self.field(name, bytes);
        let power = (bytes.max(1).ilog2() / 10).min(5) as usize;
        let human = match power {
            0 => format!("{bytes}B"),
            _ => format!(
                "{:.2}{}",
                bytes as f64 / (1u64 << (10 * power)) as f64,
                &"BKMGTP"[power..=power]
            ),
        };
        self.field(format_args!("{name}_human"), human);
    }
}
