//! What a replica and its master say before the stream: PING, AUTH, REPLCONF, PSYNC.

use std::collections::VecDeque;

use tracing::info;

use super::framing::Framing;
use super::history::HistoryId;
use super::master_link::Stage;
use super::{Action, Cause, Moment, Offer, Position, ReplicationState, Rescue, Retry, request};
use crate::client::ClientId;
use crate::config::Config;
use crate::config::sections::replication::EmptyMaster;
use crate::quorum::Trust;
use crate::text::words::excerpt;

const LONGEST_LINE: usize = 64 << 10;

/// Valkey sends field TTLs only to a replica that claims a version which can read them.
const VALKEY_VERSION: &str = "9.0.0";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Question {
    Ping,
    Auth,
    /// A master that does not know the option can still be followed.
    Option,
    /// Its capabilities, with its greeting among them.
    Greeting,
    Psync,
}

impl ReplicationState {
    /// The link has connected.
    pub fn connected(&mut self, link: ClientId) {
        if self.is_link(link) {
            info!("MASTER <-> REPLICA sync started");
            self.ask(link, Question::Ping, ["PING"]);
        }
    }

    /// Takes the master's answers from the start of `input`, and tells how many bytes they were.
    pub fn negotiate(
        &mut self,
        link: ClientId,
        input: &[u8],
        holds_data: bool,
        moment: Moment<'_>,
    ) -> usize {
        let mut consumed = 0;
        while self.is_link(link)
            && matches!(self.stage(), Some(Stage::Asking(_) | Stage::Promised(_)))
        {
            let rest = &input[consumed..];
            let outcome = match memchr::memchr(b'\n', rest) {
                Some(end) => {
                    consumed += end + 1;
                    self.take_line(link, rest[..end].trim_ascii_end(), holds_data, moment)
                }
                None if rest.len() > LONGEST_LINE => Err("The master's reply is too long".into()),
                None => break,
            };
            if let Err(cause) = outcome {
                self.give_up(&cause, Retry::Soon, moment.now);
            }
        }
        self.stats.bytes_in += consumed as u64;
        consumed
    }

    fn stage(&mut self) -> Option<&mut Stage> {
        self.master_link.as_mut().map(|master_link| &mut master_link.stage)
    }

    fn ask(
        &mut self,
        link: ClientId,
        question: Question,
        words: impl IntoIterator<Item: AsRef<[u8]>>,
    ) {
        match self.stage() {
            Some(Stage::Asking(questions)) => questions.push_back(question),
            Some(stage) => *stage = Stage::Asking(VecDeque::from([question])),
            None => {}
        }
        self.send(link, request(words));
    }

    fn take_line(
        &mut self,
        link: ClientId,
        line: &[u8],
        holds_data: bool,
        moment: Moment<'_>,
    ) -> Result<(), String> {
        let (question, was_last) = match self.stage() {
            // An empty line only says that the master lives.
            _ if line.is_empty() => return Ok(()),
            Some(Stage::Asking(questions)) => (questions.pop_front(), questions.is_empty()),
            Some(&mut Stage::Promised(offer)) => return self.begin_snapshot(link, offer, line),
            _ => return Ok(()),
        };
        let wants_login = line.starts_with(b"-NOAUTH") || line.starts_with(b"-NOPERM");
        match question {
            Some(Question::Ping) if line.starts_with(b"+") || wants_login => {
                self.introduce(link, moment)
            }
            Some(Question::Ping) => {
                return Err(format!("Error reply to PING from master: '{}'", excerpt(line)));
            }
            Some(Question::Auth) if line.starts_with(b"-") => {
                return Err(format!("Unable to AUTH to MASTER: {}", excerpt(line)));
            }
            Some(Question::Greeting) => self.take_welcome(line, moment.config)?,
            Some(Question::Psync) => self.take_psync_reply(link, line, holds_data, moment)?,
            _ if was_last => self.ask_to_sync(link),
            _ => {}
        }
        Ok(())
    }

    fn introduce(&mut self, link: ClientId, Moment { config, .. }: Moment<'_>) {
        let settings = &config.replication;
        if !settings.masterauth.is_empty() {
            let words = [b"AUTH", &settings.masteruser[..], &settings.masterauth];
            self.ask(link, Question::Auth, words.into_iter().filter(|word| !word.is_empty()));
        }
        let tls_port = if config.tls.replication { config.tls.port } else { 0 };
        let port = [settings.announce_port, tls_port].into_iter().find(|&port| port != 0);
        let port = port.unwrap_or(config.network.port).to_string();
        self.ask(link, Question::Option, ["REPLCONF", "listening-port", &port]);
        if !settings.announce_ip.is_empty() {
            self.ask(link, Question::Option, ["REPLCONF", "ip-address", &settings.announce_ip]);
        }
        let greeting = self.member.greeting(self.trust(config)).to_string();
        let capabilities = ["REPLCONF", "capa", "eof", "capa", "psync2", "capa", &greeting];
        self.ask(link, Question::Greeting, capabilities);
        self.ask(link, Question::Option, ["REPLCONF", "version", VALKEY_VERSION]);
    }

    fn trust(&self, config: &Config) -> Trust {
        match self.master_link.as_ref().map(|master_link| master_link.cause) {
            Some(Cause::Operator) => Trust::Operator,
            Some(Cause::Failover) if config.cluster.enabled => Trust::Cluster,
            Some(Cause::Failover) => Trust::Sentinel,
            Some(Cause::Reconnection) | None => Trust::Habit,
        }
    }

    /// Refuses a master that may lack writes which this replica has confirmed.
    fn take_welcome(&mut self, line: &[u8], config: &Config) -> Result<(), String> {
        if let [b'-', error @ ..] = line
            && self.member.roster().is_some()
        {
            return Err(format!("The master refuses REPLCONF: {}", excerpt(error)));
        }
        let welcome =
            line.strip_prefix(b"+OK ").and_then(|it| str::from_utf8(it).ok()?.parse().ok());
        let verdict = self.member.consider(welcome, self.trust(config));
        if let Some(master_link) = &mut self.master_link {
            master_link.is_doubting = verdict.is_err();
        }
        verdict.map_err(|cause| {
            format!(
                "Not syncing with the master, since {cause}. To give up those writes, send the \
                 master REPLCONF ELECTABLE YES, and this replica REPLICAOF with the master's address"
            )
        })
    }

    fn ask_to_sync(&mut self, link: ClientId) {
        let needs_snapshot =
            self.master_link.as_ref().is_some_and(|master_link| master_link.needs_snapshot);
        let (id, next) = match self.history.position().filter(|_| !needs_snapshot) {
            Some(Position { id, offset, .. }) => {
                info!("Trying a partial resynchronization (request {id}:{}).", offset + 1);
                (id.to_string(), (offset + 1).to_string())
            }
            None => {
                info!("Partial resynchronization not possible (no cached master)");
                ("?".into(), "-1".into())
            }
        };
        let failover = self.is_failover_in_progress().then_some("FAILOVER");
        self.ask(link, Question::Psync, ["PSYNC", &id, &next].into_iter().chain(failover));
    }

    /// Acts on the answer to PSYNC.
    fn take_psync_reply(
        &mut self,
        link: ClientId,
        line: &[u8],
        holds_data: bool,
        moment: Moment<'_>,
    ) -> Result<(), String> {
        let unexpected = || format!("Unexpected reply to PSYNC from master: {}", excerpt(line));
        match line.split(|&byte| byte == b' ').take(4).collect::<Vec<_>>()[..] {
            [b"+FULLRESYNC", id, offset] => {
                let position = Position::parse(id, offset).ok_or_else(unexpected)?;
                info!("Full resync from master: {}:{}", position.id, position.offset);
                self.consider_full_sync(position, holds_data, moment);
            }
            [b"+CONTINUE", ref name @ ..] if self.history.is_recording() => {
                let name = name.first().map(|name| HistoryId::parse(name).ok_or_else(unexpected));
                info!("Successful partial resynchronization with master.");
                if let Some(id) = name.transpose()?.filter(|&id| id != self.history.id()) {
                    info!("Master replication ID changed to {id}");
                    self.history.continue_as(id);
                    self.disconnect_replicas();
                }
                info!("MASTER <-> REPLICA sync: Master accepted a Partial Resynchronization.");
                self.start_streaming(link, moment.now);
            }
            _ if self.is_failover_in_progress() => {
                let cause = format!("Failover target rejected psync request: {}", excerpt(line));
                self.abort_failover(&cause, moment.now);
            }
            [b"-NOMASTERLINK" | b"-LOADING", ..] => {
                return Err(format!(
                    "Master is currently unable to PSYNC but should be in the future: {}",
                    excerpt(line)
                ));
            }
            _ => return Err(unexpected()),
        }
        self.end_failover();
        Ok(())
    }

    /// Decides whether to accept a full sync, and whether to save the present data first. A master
    /// that has lost its data has another replication ID and an offset that has started again.
    /// Offsets under different IDs prove nothing more, so in other cases the snapshot's contents
    /// decide whether the data is saved.
    fn consider_full_sync(&mut self, position: Position, holds_data: bool, moment: Moment<'_>) {
        let Some(master_link) = &mut self.master_link else { return };
        let own_id = self.history.id();
        let own_offset = self.history.offset();
        let is_younger = position.offset < own_offset || position.offset == 0;
        let is_at_stake =
            holds_data && master_link.cause != Cause::Operator && position.id != own_id;
        let policy = moment.config.replication.empty_master;
        let rescue = match policy {
            _ if !is_at_stake => Rescue::Never,
            EmptyMaster::Accept => Rescue::Never,
            _ if is_younger => Rescue::Always,
            _ => Rescue::IfLess,
        };
        master_link.stage = Stage::Promised(Offer { position, size: None, rescue });
        master_link.snapshot_size = None;
        master_link.snapshot_received = 0;
        // Refusing the winner of an election would have the Sentinels undo it.
        let may_refuse = policy == EmptyMaster::Refuse && master_link.cause == Cause::Reconnection;
        if may_refuse && rescue == Rescue::Always {
            let cause = format!(
                "Keeping this replica's data, as replica-empty-master is 'refuse': the master offers the \
                 unrelated history {} at offset {}, in place of {own_id} at {own_offset}. Send REPLICAOF {} {} \
                 to take the master's data, or REPLICAOF NO ONE to promote this replica",
                position.id, position.offset, master_link.host, master_link.port
            );
            self.give_up(&cause, Retry::Soon, moment.now);
            if let Some(stage) = self.stage() {
                *stage = Stage::Refusing;
            }
        }
    }

    fn begin_snapshot(&mut self, link: ClientId, offer: Offer, line: &[u8]) -> Result<(), String> {
        let framing = Framing::parse(line).ok_or_else(|| match line {
            [b'-', error @ ..] => {
                format!("MASTER aborted replication with an error: {}", excerpt(error))
            }
            _ => format!("Bad protocol from MASTER: '{}' does not start a snapshot", excerpt(line)),
        })?;
        let size = framing.bytes_left();
        if let Some(master_link) = &mut self.master_link {
            master_link.stage = Stage::Receiving(framing);
            master_link.snapshot_size = size;
        }
        self.actions.push_back(Action::Receive(link, Offer { size, ..offer }));
        Ok(())
    }
}
