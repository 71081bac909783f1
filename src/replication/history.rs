//! The replication stream that a server holds a prefix of, with its replication IDs.

use std::fmt;

use rand::Rng as _;

use super::backlog::Backlog;
use super::request;
use crate::collections::Rng;
use crate::text::number::{self, Text};

/// A peer or a file may not claim more, so that counting on from there cannot overflow.
const LARGEST_OFFSET: i64 = 1 << 62;

/// A replication ID: forty letters and digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct HistoryId([u8; 40]);

impl HistoryId {
    pub const NONE: Self = Self([b'0'; 40]);

    pub fn parse(text: &[u8]) -> Option<Self> {
        text.try_into().ok().filter(|_| text.iter().all(u8::is_ascii_alphanumeric)).map(Self)
    }

    pub fn matches(&self, text: &[u8]) -> bool {
        self.0.eq_ignore_ascii_case(text)
    }
}

impl fmt::Display for HistoryId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.escape_ascii().fmt(out)
    }
}

/// A point in a history.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    pub id: HistoryId,
    /// The number of bytes before it.
    pub offset: i64,
    /// The database that the stream has selected there.
    pub db: usize,
}

impl Position {
    pub fn parse(id: &[u8], offset: &[u8]) -> Option<Self> {
        let offset = number::parse_int(offset).filter(|it| (0..=LARGEST_OFFSET).contains(it))?;
        Some(Self { id: HistoryId::parse(id)?, offset, db: 0 })
    }
}

pub struct History {
    id: HistoryId,
    /// The secondary replication ID, and the offset up to which it stands for the same bytes.
    previous: Option<(HistoryId, i64)>,
    backlog: Backlog,
    /// False until a replica asks to sync. Until then the offset stands still, and no other server
    /// knows the ID.
    is_recording: bool,
    db: usize,
    /// The next command needs a SELECT, since a replica may start here without knowing `db`.
    must_select: bool,
    rng: Rng,
}

impl History {
    pub fn new(rng: Rng) -> Self {
        let mut history = Self {
            id: HistoryId::NONE,
            previous: None,
            backlog: Backlog::default(),
            is_recording: false,
            db: 0,
            must_select: true,
            rng,
        };
        history.rename();
        history
    }

    pub fn id(&self) -> HistoryId {
        self.id
    }

    /// The secondary ID and the last offset that PSYNC may ask for under it, as INFO shows them.
    pub fn previous(&self) -> (HistoryId, i64) {
        self.previous.map_or((HistoryId::NONE, -1), |(id, offset)| (id, offset + 1))
    }

    #[inline]
    pub fn offset(&self) -> i64 {
        self.backlog.end()
    }

    #[inline]
    pub fn is_recording(&self) -> bool {
        self.is_recording
    }

    #[inline]
    pub fn backlog(&self) -> &Backlog {
        &self.backlog
    }

    /// The position of the data in the stream. There is none while writes are not recorded.
    pub fn position(&self) -> Option<Position> {
        self.is_recording.then_some(Position { id: self.id, offset: self.offset(), db: self.db })
    }

    /// Adds one of this server's own commands, which must run in `db` if it has one.
    #[inline]
    pub fn produce(&mut self, db: Option<usize>, command: &[u8]) {
        if let Some(db) = db.filter(|&db| db != self.db || self.must_select) {
            self.select(db);
        }
        self.backlog.append(command);
    }

    #[cold]
    fn select(&mut self, db: usize) {
        self.backlog.append(&request([b"SELECT", &*Text::int(db)]));
        self.db = db;
        self.must_select = false;
    }

    /// Adds the master's bytes, after which `db` is selected.
    pub(super) fn copy(&mut self, bytes: &[u8], db: usize) {
        self.backlog.append(bytes);
        self.db = db;
    }

    /// Whether a replica with `offset` bytes of the history `id` can have a partial resync.
    pub(super) fn continues(&self, id: &[u8], offset: i64) -> bool {
        let is_earlier_name =
            |(earlier, end): (HistoryId, i64)| earlier.matches(id) && offset <= end;
        self.is_recording
            && (self.id.matches(id) || self.previous.is_some_and(is_earlier_name))
            && (self.backlog.start()..=self.offset()).contains(&offset)
    }

    /// Makes this a point at which a new replica can join, and returns it.
    pub(super) fn start_full_sync_here(&mut self) -> Position {
        self.start_recording();
        self.must_select = true;
        Position { id: self.id, offset: self.offset(), db: self.db }
    }

    pub(super) fn start_recording(&mut self) {
        if !self.is_recording {
            self.rename();
            self.is_recording = true;
        }
    }

    /// The data has been replaced with that of `position`.
    pub fn restart_at(&mut self, position: Position) {
        self.id = position.id;
        self.previous = None;
        self.db = position.db;
        self.backlog = Backlog::starting_at(position.offset);
        self.is_recording = true;
    }

    /// Takes a new replication ID and keeps the old one as the secondary ID, as a promotion does.
    pub fn branch(&mut self) {
        let id = self.random_id();
        self.continue_as(id);
    }

    pub(super) fn continue_as(&mut self, id: HistoryId) {
        self.previous = Some((self.id, self.offset()));
        self.id = id;
        self.must_select = true;
    }

    /// Takes a new replication ID and drops the secondary one, so that no replica can resume.
    pub fn rename(&mut self) {
        self.id = self.random_id();
        self.previous = None;
    }

    /// Frees the backlog and changes the ID, as the data is about to change without being recorded.
    pub(super) fn stop_recording(&mut self) {
        self.rename();
        self.backlog = Backlog::starting_at(self.offset());
        self.is_recording = false;
    }

    pub(super) fn trim(&mut self, size: usize, needed: i64) {
        self.backlog.trim(size, needed);
    }

    pub(super) fn random_id(&mut self) -> HistoryId {
        HistoryId(std::array::from_fn(|_| b"0123456789abcdef"[self.rng.random_range(..16usize)]))
    }
}
