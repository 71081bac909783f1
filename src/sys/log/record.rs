//! One message as one line, whatever its text holds.

use std::fmt::{self, Display, Write};

use super::calendar::LocalTime;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    Debug,
    Verbose,
    Notice,
    Warning,
}

#[derive(Clone, Copy)]
pub enum Format {
    Legacy,
    Logfmt,
    Json,
}

impl Format {
    pub(super) const ALL: [Self; 3] = [Self::Legacy, Self::Logfmt, Self::Json];
}

#[derive(Clone, Copy)]
pub enum TimeFormat {
    Legacy,
    Iso8601,
    Milliseconds,
}

impl TimeFormat {
    pub(super) const ALL: [Self; 3] = [Self::Legacy, Self::Iso8601, Self::Milliseconds];
}

pub struct Record<'a> {
    pub pid: u32,
    pub role: u8,
    pub time: LocalTime,
    pub level: Level,
    pub text: &'a str,
}

fn is_unsafe(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}' | '\u{2029}')
}

/// `text` with escapes for the characters that could end a line or command a terminal.
pub fn escape(text: &str) -> String {
    escaped(text).to_string()
}

fn escaped(text: &str) -> impl Display {
    fmt::from_fn(move |out| {
        text.chars().try_for_each(|character| match character {
            _ if is_unsafe(character) => write!(out, "{}", character.escape_default()),
            _ => out.write_char(character),
        })
    })
}

/// `text` as a string of JSON, which is also one of logfmt.
fn quoted(text: &str) -> impl Display {
    fmt::from_fn(move |out| {
        out.write_char('"')?;
        for character in text.chars() {
            match character {
                '"' | '\\' => write!(out, "\\{character}")?,
                _ if is_unsafe(character) => write!(out, "\\u{:04x}", u32::from(character))?,
                _ => out.write_char(character)?,
            }
        }
        out.write_char('"')
    })
}

impl Record<'_> {
    /// Writes the line without allocating.
    pub fn write(
        &self,
        out: &mut impl Write,
        format: Format,
        time_format: TimeFormat,
    ) -> fmt::Result {
        let pid = self.pid;
        let time = fmt::from_fn(|out| match time_format {
            TimeFormat::Legacy => self.time.fmt(out),
            TimeFormat::Iso8601 => self.time.iso_8601().fmt(out),
            TimeFormat::Milliseconds => self.time.since_epoch.fmt(out),
        });
        let level = ["debug", "verbose", "notice", "warning"][self.level as usize];
        let role = match self.role {
            b'S' => "replica",
            b'C' => "child",
            b'X' => "sentinel",
            _ => "master",
        };
        let message = quoted(self.text);
        match format {
            Format::Legacy => {
                let mark = ['.', '-', '*', '#'][self.level as usize];
                writeln!(
                    out,
                    "{pid}:{} {time} {mark} {}",
                    char::from(self.role),
                    escaped(self.text)
                )
            }
            Format::Logfmt => {
                writeln!(
                    out,
                    r#"pid={pid} role={role} timestamp="{time}" level={level} message={message}"#
                )
            }
            Format::Json => writeln!(
                out,
                r#"{{"pid":{pid},"role":"{role}","timestamp":"{time}","level":"{level}","message":{message}}}"#
            ),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line(format: Format, time_format: TimeFormat) -> String {
        let time = LocalTime { since_epoch: 7_200_005, minutes_east: -90 };
        let record =
            Record { pid: 7, role: b'S', time, level: Level::Verbose, text: "é\n\"\\\x1b" };
        let mut line = String::new();
        record.write(&mut line, format, time_format).unwrap();
        line.strip_suffix('\n').unwrap().into()
    }

    #[test]
    fn any_text_stays_on_one_line() {
        assert_eq!(
            line(Format::Legacy, TimeFormat::Legacy),
            "7:S 01 Jan 1970 00:30:00.005 - é\\n\"\\\\u{1b}"
        );
        assert_eq!(
            line(Format::Json, TimeFormat::Milliseconds),
            r#"{"pid":7,"role":"replica","timestamp":"7200005","level":"verbose","message":"é\u000a\"\\\u001b"}"#
        );
        assert_eq!(
            line(Format::Logfmt, TimeFormat::Iso8601),
            r#"pid=7 role=replica timestamp="1970-01-01T00:30:00.005-01:30" level=verbose message="é\u000a\"\\\u001b""#
        );
    }
}
