//! Which writes a reply depends on, and whether they are confirmed.
//!
//! The writes of one turn form a round, which ends at an offset of the stream. Each key is noted
//! with the latest round that wrote it, so that reading any other key need not wait.

use std::collections::VecDeque;
use std::mem;

use crate::client::Round;
use crate::collections::dict::KeyHash;
use crate::command_spec::{Spec, Start};
use crate::engine::Core;
use crate::engine::replication::Replication;
use crate::resp::Words;

/// Keys share so many notes. One that shares the note of a key that was just written waits too.
const NOTES: usize = 1 << 16;

pub struct Rounds {
    open: Round,
    /// The latest that is confirmed, with all before it.
    confirmed: Round,
    /// Those in between, and the offset at which each ends.
    closed: VecDeque<(Round, i64)>,
    by_key: Box<[Round]>,
    latest_write: Round,
    /// The latest round that may have changed any key.
    latest_sweep: Round,
    /// A read in the open round needs proof that this server was still the master.
    is_probing: bool,
    /// The master may lack confirmed writes, so nothing that it shows is sure.
    pub is_lost: bool,
}

impl Rounds {
    /// Starts beyond any round that a client remembers.
    pub fn after(core: &Core) -> Self {
        let confirmed = core.clients.iter().map(|(_, client)| client.awaits).max().unwrap_or(0);
        Self {
            open: confirmed + 1,
            confirmed,
            closed: VecDeque::new(),
            by_key: vec![0; NOTES].into(),
            latest_write: 0,
            latest_sweep: 0,
            is_probing: false,
            is_lost: false,
        }
    }

    pub fn open(&self) -> Round {
        self.open
    }

    pub fn latest_write(&self) -> Round {
        self.latest_write
    }

    #[inline]
    pub fn is_confirmed(&self, round: Round) -> bool {
        round <= self.confirmed
    }

    /// Notes a write, and returns its round.
    pub fn write(&mut self, spec: &Spec, words: Words<'_>) -> Round {
        if spec.key_specs().is_empty() {
            self.write_everything();
        }
        spec.find_keys(words, |index, _| self.by_key[note_of(words, index)] = self.open);
        self.latest_write = self.open;
        self.open
    }

    pub fn write_everything(&mut self) {
        self.latest_write = self.open;
        self.latest_sweep = self.open;
    }

    /// The latest round whose writes a command may have seen.
    pub fn read(&self, spec: &Spec, words: Words<'_>) -> Round {
        if self.is_lost {
            return self.open;
        }
        let specs = spec.key_specs();
        if specs.is_empty() || specs.iter().any(|keys| matches!(keys.start, Start::Unknown)) {
            return self.latest_write;
        }
        let mut latest = self.latest_sweep;
        spec.find_keys(words, |index, _| latest = latest.max(self.by_key[note_of(words, index)]));
        latest
    }

    /// A round that the replicas will confirm only after this moment.
    pub fn probe(&mut self) -> Round {
        self.is_probing = true;
        self.open
    }

    /// Takes in what the replicas have confirmed, and asks them about this turn's writes.
    pub fn end_turn(&mut self, core: &Core, replication: &mut Replication) {
        let reach = replication.state.member.confirmed_offset();
        while let Some((round, _)) = self.closed.pop_front_if(|(_, end)| Some(*end) <= reach) {
            self.confirmed = round;
        }
        // A script's writes are not in the stream until it ends.
        if !core.is_at_rest() || self.is_lost {
            return;
        }
        let has_written = self.latest_write == self.open;
        // Reads alone ask one question at a time, so that a replica can catch up for a failover.
        if self.is_probing && !has_written && !self.closed.is_empty() {
            return;
        }
        if mem::take(&mut self.is_probing) || has_written {
            let end = replication.state.ask_for_confirmation(!has_written);
            self.closed.push_back((self.open, end));
        } else if let Some((latest, _)) = self.closed.back_mut() {
            *latest = self.open;
        } else {
            self.confirmed = self.open;
        }
        self.open += 1;
    }
}

fn note_of(words: Words<'_>, index: usize) -> usize {
    KeyHash::of(words.get(index).unwrap_or_default()).group(NOTES)
}
