//! The replica's end: keeps a link to the master, and counts what it applies.

use std::collections::VecDeque;
use std::mem;

use tracing::{info, warn};

use super::durability::Durability;
use super::framing::{Framing, Piece};
use super::handshake::Question;
use super::{Action, HEARTBEAT, Moment, Position, ReplicationState, request};
use crate::client::ClientId;
use crate::config::sections::replication::EmptyMaster;
use crate::sys::clock::Millis;

/// The least time between two attempts, which keeps a link that breaks at once from spinning.
const SHORTEST_REST: Millis = 100;
const USUAL_REST: Millis = 500;
const LONGEST_REST: Millis = 32_000;

/// A snapshot that the master has promised.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Offer {
    pub position: Position,
    /// Nothing, if it ends with a mark.
    pub size: Option<u64>,
    pub rescue: Rescue,
}

/// When the present data must be put aside before a snapshot replaces it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rescue {
    Never,
    IfLess,
    Always,
}

impl Rescue {
    /// Takes the numbers of keys and libraries in the data, and in the snapshot.
    pub fn is_needed(self, held: u64, offered: u64) -> bool {
        match self {
            Self::Never => false,
            Self::IfLess => offered < held,
            Self::Always => true,
        }
    }
}

/// Why a server is a replica of its master.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// It was one before its link broke, or before it restarted.
    Reconnection,
    /// A Sentinel, the cluster or FAILOVER has given it this master.
    Failover,
    /// An operator has given it this master, and so intends its data to be replaced.
    Operator,
}

/// The state of a replica's AOF.
#[derive(Clone, Copy, Default)]
pub struct Disk {
    pub appended: u64,
    /// How many of those bytes are on disk, if there is a whole AOF.
    pub durable: Option<u64>,
    /// Only what is on disk may be confirmed.
    pub needs_disk: bool,
}

/// When to connect again after giving a link up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Retry {
    Soon,
    /// After a delay that doubles each time. The failure would probably recur, and each attempt
    /// costs the master a snapshot.
    Later,
}

pub(super) enum Stage {
    /// Disconnected at `since`, and waiting for `period` before the next attempt.
    Resting {
        since: Millis,
        period: Millis,
    },
    /// Disconnected after refusing an empty master, until it is told what to do with its data.
    Refusing,
    Dialling,
    /// The questions that the master has yet to answer.
    Asking(VecDeque<Question>),
    Promised(Offer),
    Receiving(Framing),
    Loading,
    Streaming,
}

pub struct MasterLink {
    pub host: String,
    pub port: u16,
    pub link: Option<ClientId>,
    /// Why the link is not up, if something went wrong.
    pub problem: Option<String>,
    /// The size of the snapshot under way, and how much of it has come.
    pub snapshot_size: Option<u64>,
    pub snapshot_received: u64,
    /// The master may lack writes that this replica has confirmed, so it is not synced with.
    pub is_doubting: bool,
    pub(super) stage: Stage,
    pub(super) last_heard: Millis,
    pub(super) cause: Cause,
    /// An operator has said that the data is whole, and it has not been dropped since.
    pub(super) is_vouched_for: bool,
    /// The stream beyond the offset was garbage, so asking for it again is no use.
    pub(super) needs_snapshot: bool,
    down_since: Option<Millis>,
    last_dialled: Millis,
    last_spoke: Millis,
    failed_loads: u32,
    /// The commands of a transaction that has not ended, which count only once it has.
    unfinished: Vec<u8>,
    durability: Durability,
    /// A REPLCONF ACK is to be sent now.
    is_report_due: bool,
    /// Another is sent once the AOF has this offset on disk.
    awaited_on_disk: Option<i64>,
}

/// A replica's link, for others to judge it by.
#[derive(Clone, Copy, Debug)]
pub struct LinkStatus<'a> {
    pub host: &'a str,
    pub port: u16,
    pub is_up: bool,
    /// Nothing, if it is up or never was.
    pub down_since: Option<Millis>,
    pub last_heard: Millis,
}

impl MasterLink {
    pub fn status(&self) -> LinkStatus<'_> {
        let Self { host, port, down_since, last_heard, .. } = self;
        let is_up = self.is_up();
        LinkStatus { host, port: *port, is_up, down_since: *down_since, last_heard: *last_heard }
    }

    #[inline]
    pub fn is_up(&self) -> bool {
        matches!(self.stage, Stage::Streaming)
    }

    pub fn is_syncing(&self) -> bool {
        matches!(self.stage, Stage::Promised(_) | Stage::Receiving(_) | Stage::Loading)
    }

    pub fn is_refusing(&self) -> bool {
        matches!(self.stage, Stage::Refusing)
    }

    /// Bytes that have been run or queued, and do not count yet.
    pub fn unfinished_len(&self) -> usize {
        self.unfinished.len()
    }

    /// Its stage, as ROLE names it.
    pub fn state(&self) -> &'static str {
        match self.stage {
            Stage::Resting { .. } | Stage::Refusing => "connect",
            Stage::Dialling => "connecting",
            Stage::Asking(_) => "handshake",
            Stage::Promised(_) | Stage::Receiving(_) | Stage::Loading => "sync",
            Stage::Streaming => "connected",
        }
    }
}

impl ReplicationState {
    /// Whether this connection is the present link to the master.
    #[inline]
    pub fn is_link(&self, id: ClientId) -> bool {
        self.master_link.as_ref().is_some_and(|master_link| master_link.link == Some(id))
    }

    /// Becomes a replica of this master, and tells whether that changes anything.
    pub fn follow(&mut self, host: &str, port: u16, cause: Cause, now: Millis) -> bool {
        let is_current = |it: &MasterLink| it.host.eq_ignore_ascii_case(host) && it.port == port;
        let is_settled = |it: &MasterLink| !it.is_refusing() && !it.is_doubting;
        if self.master_link.as_ref().is_some_and(|it| is_current(it) && is_settled(it)) {
            return false;
        }
        self.stop_following();
        self.member.follow();
        self.master_link = Some(MasterLink {
            host: host.into(),
            port,
            link: None,
            problem: None,
            snapshot_size: None,
            snapshot_received: 0,
            is_doubting: false,
            stage: Stage::Resting { since: now, period: 0 },
            last_heard: now,
            cause,
            is_vouched_for: false,
            needs_snapshot: false,
            down_since: None,
            last_dialled: now,
            last_spoke: now,
            failed_loads: 0,
            unfinished: Vec::new(),
            durability: Durability::default(),
            is_report_due: false,
            awaited_on_disk: None,
        });
        true
    }

    /// Becomes a master without an election among durable replicas, or one that can serve again.
    /// Tells whether it was a replica.
    pub fn promote(&mut self, now: Millis) -> bool {
        if self.would_be_forced() {
            self.member.force(now);
        }
        self.take_over(now)
    }

    pub(super) fn take_over(&mut self, now: Millis) -> bool {
        if self.master_link.is_none() {
            return false;
        }
        self.stop_following();
        self.history.branch();
        let id = self.history.id();
        let (earlier, end) = self.history.previous();
        info!(
            "Setting secondary replication ID to {earlier}, valid up to offset: {end}. New replication ID is {id}"
        );
        self.disconnect_replicas();
        self.last_linked_at = now;
        true
    }

    fn stop_following(&mut self) {
        self.actions.retain(|action| !matches!(action, Action::Dial { .. }));
        if let Some(MasterLink { link: Some(link), .. }) = self.master_link.take() {
            self.actions.push_back(Action::Close(link));
        }
        self.actions.push_back(Action::RoleChanged);
    }

    /// Connects when it is time, gives up a silent link, and reports to the master.
    pub fn link_cron(&mut self, moment: Moment<'_>) {
        let Some(master_link) = &mut self.master_link else { return };
        let is_refusing = moment.config.replication.empty_master == EmptyMaster::Refuse;
        let silence = match master_link.stage {
            Stage::Resting { since, period } if (0..period).contains(&(moment.now - since)) => {
                return;
            }
            Stage::Refusing if is_refusing => return,
            Stage::Resting { .. } | Stage::Refusing => {
                let host = master_link.host.clone();
                let port = master_link.port;
                info!("Connecting to MASTER {host}:{port}");
                master_link.stage = Stage::Dialling;
                master_link.last_heard = moment.now;
                master_link.last_dialled = moment.now;
                return self.actions.push_back(Action::Dial { host, port });
            }
            Stage::Dialling | Stage::Asking(_) => "Timeout connecting to the MASTER",
            Stage::Promised(_) | Stage::Receiving(_) => "Timeout receiving bulk data from MASTER",
            Stage::Loading => return,
            Stage::Streaming => "MASTER timeout: no data nor PING received",
        };
        if moment.has_timed_out(master_link.last_heard) {
            self.give_up(silence, Retry::Soon, moment.now);
        } else if master_link.is_up() && moment.is_time(&mut master_link.last_spoke, HEARTBEAT) {
            master_link.is_report_due = true;
        }
    }

    /// Names the link that [`Action::Dial`] asked for.
    pub fn dialled(&mut self, id: ClientId) {
        if let Some(master_link) = &mut self.master_link {
            master_link.link = Some(id);
        }
    }

    /// Closes the link, for a `cause` that the log and INFO show.
    pub fn give_up(&mut self, cause: &str, retry: Retry, now: Millis) {
        let Some(master_link) = &mut self.master_link else { return };
        warn!("{cause}");
        if let Some(link) = master_link.link.take() {
            self.actions.push_back(Action::Close(link));
        }
        master_link.problem = Some(cause.into());
        if master_link.is_up() {
            master_link.down_since = Some(now);
        }
        let period = match retry {
            Retry::Soon => USUAL_REST,
            Retry::Later => {
                master_link.failed_loads += 1;
                LONGEST_REST.min(USUAL_REST << master_link.failed_loads.min(16))
            }
        };
        master_link.stage = Stage::Resting { since: now, period };
        master_link.unfinished = Vec::new();
    }

    /// Gives up a link whose stream is no sequence of commands.
    pub fn distrust_stream(&mut self, cause: &str, now: Millis) {
        self.give_up(cause, Retry::Later, now);
        if let Some(master_link) = &mut self.master_link {
            master_link.needs_snapshot = true;
        }
    }

    pub(super) fn link_lost(&mut self, failure: Option<String>, now: Millis) {
        let Some(master_link) = &self.master_link else { return };
        let was_up = master_link.is_up();
        let since = master_link.last_dialled;
        let what = match master_link.stage {
            Stage::Streaming => "Connection with master lost",
            Stage::Dialling => "Error condition on socket for SYNC",
            _ => "I/O error trying to sync with MASTER",
        };
        let cause = failure.unwrap_or_else(|| "the connection was closed".into());
        self.give_up(&format!("{what}: {cause}"), Retry::Soon, now);
        if let Some(master_link) = self.master_link.as_mut().filter(|_| was_up) {
            master_link.stage = Stage::Resting { since, period: SHORTEST_REST };
        }
    }

    /// The part of `input` that belongs to the snapshot, while one is arriving on this link.
    pub fn take_snapshot<'a>(&mut self, id: ClientId, input: &'a [u8]) -> Option<Piece<'a>> {
        let master_link =
            self.master_link.as_mut().filter(|master_link| master_link.link == Some(id))?;
        let Stage::Receiving(framing) = &mut master_link.stage else { return None };
        let piece = framing.take(input);
        master_link.snapshot_received += piece.bytes.len() as u64;
        self.stats.bytes_in += piece.consumed as u64;
        if piece.is_last {
            master_link.stage = Stage::Loading;
        }
        Some(piece)
    }

    /// Tells the master that this replica lives, while a load keeps it from reporting.
    pub fn keep_alive(&mut self, moment: Moment<'_>) {
        if let Some(master_link) =
            self.master_link.as_mut().filter(|master_link| master_link.is_syncing())
            && let Some(link) = master_link.link
            && moment.is_time(&mut master_link.last_spoke, HEARTBEAT)
        {
            self.send(link, "\n");
        }
    }

    /// The data is about to be dropped, and stands for no history until it has been replaced.
    pub fn abandon_history(&mut self) {
        self.disconnect_replicas();
        self.history.stop_recording();
        self.missed_writes = 0;
        self.member.drop_data();
        if let Some(master_link) = &mut self.master_link {
            master_link.is_vouched_for = false;
        }
    }

    /// The data is now that of the snapshot which came by `link`, and stands at `position`.
    pub fn snapshot_loaded(&mut self, link: ClientId, position: Position, now: Millis) {
        self.disconnect_replicas();
        self.history.restart_at(position);
        match &mut self.master_link {
            Some(master_link) => master_link.durability = Durability::default(),
            // It was promoted while it loaded.
            None => self.history.branch(),
        }
        if self.is_link(link) {
            self.start_streaming(link, now);
        }
    }

    pub(super) fn start_streaming(&mut self, link: ClientId, now: Millis) {
        let Some(master_link) = &mut self.master_link else { return };
        master_link.stage = Stage::Streaming;
        master_link.last_heard = now;
        master_link.problem = None;
        master_link.down_since = None;
        master_link.failed_loads = 0;
        master_link.cause = Cause::Reconnection;
        master_link.needs_snapshot = false;
        master_link.is_report_due = true;
        master_link.awaited_on_disk = Some(self.history.offset());
        self.actions.push_back(Action::Apply(link));
    }

    /// Counts the master's commands. `whole` ends outside any transaction, with `db` selected;
    /// `unfinished` follows it, inside one.
    pub fn applied(&mut self, whole: &[u8], db: usize, unfinished: &[u8]) {
        let Some(master_link) = self.master_link.as_mut().filter(|it| it.is_up()) else { return };
        if !whole.is_empty() {
            self.history.copy(&mem::take(&mut master_link.unfinished), db);
            self.history.copy(whole, db);
        }
        master_link.unfinished.extend_from_slice(unfinished);
        self.stats.bytes_in += (whole.len() + unfinished.len()) as u64;
    }

    /// The master wants to know how far this replica is.
    pub fn request_report(&mut self) {
        if let Some(master_link) = &mut self.master_link {
            master_link.is_report_due = true;
        }
    }

    /// Reports to the master if that is due.
    pub fn report(&mut self, disk: Disk) {
        let Some(master_link) = self.master_link.as_mut().filter(|it| it.is_up()) else { return };
        let offset = self.history.offset();
        master_link.durability.note(offset, disk.appended, disk.durable);
        let on_disk = master_link.durability.offset();
        let has_arrived = master_link.awaited_on_disk.take_if(|it| Some(*it) <= on_disk).is_some();
        let is_due = mem::take(&mut master_link.is_report_due);
        if is_due && on_disk < Some(offset) {
            master_link.awaited_on_disk = Some(offset);
        }
        let Some(link) = master_link.link.filter(|_| is_due || has_arrived) else { return };
        let acked = if self.member.is_counted() {
            let held = if disk.needs_disk { on_disk } else { Some(offset) };
            self.member.confirm(held.filter(|_| self.missed_writes == 0)).unwrap_or(0)
        } else {
            offset
        };
        let mut words = vec!["REPLCONF".into(), "ACK".into(), acked.to_string()];
        if let Some(on_disk) = on_disk {
            words.extend(["FACK".into(), on_disk.to_string()]);
        }
        if let Some(term) = self.member.fence() {
            words.extend(["FENCE".into(), term.to_string()]);
        }
        self.send(link, request(words));
    }
}
