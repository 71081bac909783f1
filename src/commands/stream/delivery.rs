//! Hands entries to one consumer, and propagates that without reference to the clock.

use super::removal;
use crate::keyspace::{Event, OpenKey};
use crate::sys::clock::Millis;
use crate::text::number::Text;
use crate::value::Stream;
use crate::value::stream::{ConsumerId, Group, Id, Pending};

pub const CREATE_CONSUMER: Event = Event::stream("xgroup-createconsumer");

#[derive(Clone, Copy)]
pub struct Recipient<'a> {
    pub key: &'a [u8],
    pub group: &'a [u8],
    pub consumer: &'a [u8],
}

pub struct Delivery<'a> {
    to: Recipient<'a>,
    now: Millis,
    pub consumer: ConsumerId,
    is_new_consumer: bool,
    /// The entries that were assigned; `None` if nothing is being propagated.
    journal: Option<Vec<(Id, Pending)>>,
    pub assigned: usize,
    /// Pending entries that were dropped because the stream no longer holds them.
    pub dropped: Vec<Id>,
    /// The group's position changed in a way that the propagated claims do not convey.
    pub has_moved: bool,
}

impl<'a> Delivery<'a> {
    /// Creates the consumer if need be.
    pub fn begin(group: &mut Group, to: Recipient<'a>, now: Millis, is_propagating: bool) -> Self {
        let (consumer, is_new_consumer) = group.enroll(to.consumer, now);
        let journal = is_propagating.then(Vec::new);
        let dropped = Vec::new();
        Self { to, now, consumer, is_new_consumer, journal, assigned: 0, dropped, has_moved: false }
    }

    pub fn assign(&mut self, group: &mut Group, id: Id, delivered_at: Millis, deliveries: u64) {
        let deliveries = deliveries.min(Pending::MOST_DELIVERIES);
        let pending = Pending { consumer: Some(self.consumer), delivered_at, deliveries };
        group.assign(id, pending);
        group.note_activity(self.consumer, self.now);
        if let Some(journal) = &mut self.journal {
            journal.push((id, pending));
        }
        self.assigned += 1;
    }

    pub fn drop_pending(&mut self, group: &mut Group, id: Id) {
        if group.acknowledge(id) {
            self.dropped.push(id);
        }
    }

    /// The pending entries that were assigned or dropped.
    pub fn changes(&self) -> usize {
        self.assigned + self.dropped.len()
    }

    /// Commits `changes`, and one more for a new consumer, without breaking a WATCH on the key.
    pub fn commit(self, mut opened: OpenKey<'_, Stream>, changes: usize) {
        opened.note_unwatched(changes + usize::from(self.is_new_consumer));
        if self.is_new_consumer {
            opened.notify(CREATE_CONSUMER);
        }
        if opened.is_propagating() {
            self.propagate(&mut opened);
        }
    }

    fn propagate(&self, opened: &mut OpenKey<'_, Stream>) {
        let Recipient { key, group, consumer } = self.to;
        let Some(state) = opened.get().and_then(|stream| stream.group(group)) else { return };
        let last_id = state.last_id.text();
        let read = Text::int(state.entries_read.unwrap_or(-1));
        if self.is_new_consumer && self.assigned == 0 {
            opened.propagate([b"XGROUP", &b"CREATECONSUMER"[..], key, group, consumer]);
        }
        for (id, pending) in self.journal.iter().flatten() {
            let time = Text::int(pending.delivered_at);
            let count = Text::int(pending.deliveries);
            let id = id.text();
            let claim = [b"XCLAIM", key, group, consumer, b"0", &id];
            let options =
                [b"TIME", &*time, b"RETRYCOUNT", &count, b"FORCE", b"JUSTID", b"LASTID", &last_id];
            opened.propagate(claim.into_iter().chain(options));
        }
        removal::propagate_ids(opened, &[b"XACK", key, group], &self.dropped);
        if self.has_moved {
            opened.propagate([
                b"XGROUP",
                &b"SETID"[..],
                key,
                group,
                &last_id,
                b"ENTRIESREAD",
                &read,
            ]);
        }
    }
}
