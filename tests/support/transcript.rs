//! Plays the files in `tests/transcripts`: commands, each with its exact reply on the next line.
//!
//! | Line | Meaning |
//! |---|---|
//! | `# text` | A comment. |
//! | `@ flags --a b` | Starts the server with these flags. |
//! | `@ peer valkey-9.1` | The second tier checks the file on this peer, not on Redis 8.10; or on `none`. |
//! | `> GET k` | Sends a command and reads its reply. `a> GET k` does so on the connection `a`. |
//! | `a>> BLPOP l 0` | Sends without reading. |
//! | `a<` | Reads without sending. |
//! | `?> EXISTS k` | Repeats the command until the reply is the expected one. |
//! | `~> SMEMBERS s` | Sorts the reply first; `%>` sorts it in pairs. |
//!
//! Replies are written as [`Reply`] shows them, and `<any>` stands for any text.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};

use super::client::Client;
use super::reply::Reply;
use super::server::Server;
use super::wait_until;

pub struct Transcript {
    pub path: PathBuf,
    text: String,
}

/// The files of a folder under `tests`; only those whose name contains `$ONLY`, if that is set.
pub fn files(folder: &str) -> Vec<PathBuf> {
    let only = std::env::var("ONLY").unwrap_or_default();
    let entries = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests").join(folder))
        .expect("the folder");
    let chosen =
        entries.flatten().filter(|entry| entry.file_name().to_string_lossy().contains(&only));
    let mut paths: Vec<_> = chosen.map(|entry| entry.path()).collect();
    paths.sort();
    assert!(!paths.is_empty(), "no file in tests/{folder} matches {only:?}");
    paths
}

/// The value of a line `@ name value`.
pub fn setting<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    text.lines().find_map(|line| line.strip_prefix("@ ")?.strip_prefix(name)).map(str::trim)
}

impl Transcript {
    pub fn all() -> impl Iterator<Item = Self> {
        files("transcripts")
            .into_iter()
            .map(|path| Self { text: fs::read_to_string(&path).expect("UTF-8"), path })
    }

    pub fn peer(&self) -> Option<&str> {
        Some(setting(&self.text, "peer").unwrap_or("redis-8.10")).filter(|&peer| peer != "none")
    }

    /// Plays it on a new server. Returns the differences, and the text with the replies that it
    /// lacked filled in.
    pub fn play(&self, binary: &Path) -> (Vec<String>, String) {
        let server =
            Server::new(binary, setting(&self.text, "flags").unwrap_or_default()).started();
        let (mut clients, mut differences, mut filled) =
            (HashMap::new(), Vec::new(), String::new());
        let mut lines = self.text.lines().zip(1..).peekable();
        while let Some((line, number)) = lines.next() {
            filled += &format!("{line}\n");
            let Some(step) = Step::parse(line) else {
                assert!(
                    is_remark(line),
                    "{}:{number}: a reply without a command",
                    self.path.display()
                );
                continue;
            };
            let client = clients.entry(step.connection).or_insert_with(|| server.client());
            if step.action == ">>" {
                client.send(step.command);
                continue;
            }
            let expected = lines
                .next_if(|(line, _)| !is_remark(line) && Step::parse(line).is_none())
                .map(|(line, _)| line);
            let actual = step.perform(client, expected).to_string();
            filled += &format!("{}\n", expected.unwrap_or(&actual));
            if !expected.is_some_and(|expected| matches(expected, &actual)) {
                let (path, expected) =
                    (self.path.display(), expected.unwrap_or("(nothing written)"));
                differences.push(format!(
                    "{path}:{number}: {line}\n  expected {expected}\n       got {actual}"
                ));
            }
        }
        (differences, filled)
    }
}

fn is_remark(line: &str) -> bool {
    line.is_empty() || line == "#" || line.starts_with("# ") || line.starts_with("@ ")
}

struct Step<'a> {
    connection: &'a str,
    action: &'a str,
    command: &'a str,
}

impl<'a> Step<'a> {
    fn parse(line: &'a str) -> Option<Self> {
        let (prompt, command) = line.split_once(' ').unwrap_or((line, ""));
        let (connection, action) =
            prompt.split_at(prompt.find(|letter: char| !letter.is_ascii_lowercase())?);
        [">", ">>", "<", "?>", "~>", "%>"].contains(&action).then_some(Self {
            connection,
            action,
            command,
        })
    }

    fn perform(&self, client: &mut Client, expected: Option<&str>) -> Reply {
        match self.action {
            "<" => client.read(),
            "~>" => client.call(self.command).sorted(1),
            "%>" => client.call(self.command).sorted(2),
            "?>" => {
                let (expected, mut reply) = (expected.expect("a reply to wait for"), None);
                wait_until(&format!("{} gives {expected}", self.command), || {
                    matches(expected, &reply.insert(client.call(self.command)).to_string())
                });
                reply.expect("the condition ran")
            }
            _ => client.call(self.command),
        }
    }
}

fn matches(expected: &str, actual: &str) -> bool {
    let Some((head, tail)) = expected.split_once("<any>") else {
        return expected.trim_end() == actual.trim_end();
    };
    actual.strip_prefix(head).is_some_and(|rest| {
        (0..=rest.len()).filter_map(|skip| rest.get(skip..)).any(|rest| matches(tail, rest))
    })
}
