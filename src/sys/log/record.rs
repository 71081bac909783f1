//! One message as one line, whatever its text holds.

use std::fmt::Write as _;

use super::calendar::LocalTime;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    Debug,
    Verbose,
    Notice,
    Warning,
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
    let mut escaped = String::new();
    for character in text.chars() {
        if is_unsafe(character) {
            escaped.extend(character.escape_default())
        } else {
            escaped.push(character)
        }
    }
    escaped
}

impl Record<'_> {
    pub fn plain(&self) -> String {
        let mark = ['.', '-', '*', '#'][self.level as usize];
        format!(
            "{}:{} {} {mark} {}\n",
            self.pid,
            char::from(self.role),
            self.time,
            escape(self.text)
        )
    }

    pub fn json(&self) -> String {
        let level = ["debug", "verbose", "notice", "warning"][self.level as usize];
        let role = match self.role {
            b'S' => "replica",
            b'C' => "child",
            b'X' => "sentinel",
            _ => "master",
        };
        let mut line = format!(
            r#"{{"pid":{},"role":"{role}","timestamp":"{}","level":"{level}","message":""#,
            self.pid, self.time
        );
        for character in self.text.chars() {
            let _ = match character {
                '"' | '\\' => write!(line, "\\{character}"),
                _ if is_unsafe(character) => write!(line, "\\u{:04x}", u32::from(character)),
                _ => line.write_char(character),
            };
        }
        line + "\"}\n"
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_text_stays_on_one_line() {
        let text = "é\n\"\\\x1b";
        let record = Record { pid: 7, role: b'S', time: LocalTime(0), level: Level::Verbose, text };
        assert_eq!(record.plain(), "7:S 01 Jan 1970 00:00:00.000 - é\\n\"\\\\u{1b}\n");
        assert_eq!(
            record.json().trim_end(),
            r#"{"pid":7,"role":"replica","timestamp":"01 Jan 1970 00:00:00.000","level":"verbose","message":"é\u000a\"\\\u001b"}"#
        );
    }
}
