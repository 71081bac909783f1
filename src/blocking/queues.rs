//! The waiters of each key, in one queue for each thing that they await.
//!
//! When a waiter finds nothing, so would those behind it in its queue. A push therefore costs the
//! same however many workers are waiting.

use std::collections::BTreeMap;

use super::Awaited;
use crate::client::ClientId;
use crate::collections::map::Map;

struct Queue {
    awaited: Awaited,
    /// Keyed by ticket, a number that rises in the order of arrival.
    waiters: BTreeMap<u64, ClientId>,
}

/// The queues of blocked clients, by database and key.
#[derive(Default)]
pub struct Queues(BTreeMap<usize, Map<Vec<Queue>>>);

impl Queues {
    pub fn join(&mut self, db: usize, key: &[u8], awaited: &Awaited, ticket: u64, id: ClientId) {
        let queues = self.0.entry(db).or_default().get_or_insert_with(key, Vec::new);
        match queues.iter_mut().find(|queue| queue.awaited == *awaited) {
            Some(queue) => _ = queue.waiters.insert(ticket, id),
            None => queues.push(Queue { awaited: awaited.clone(), waiters: [(ticket, id)].into() }),
        }
    }

    pub fn leave(&mut self, db: usize, key: &[u8], ticket: u64) {
        let Some(keys) = self.0.get_mut(&db) else { return };
        let Some(queues) = keys.get_mut(key) else { return };
        queues.retain_mut(|queue| {
            queue.waiters.remove(&ticket);
            !queue.waiters.is_empty()
        });
        if queues.is_empty() {
            keys.remove(key);
        }
        if keys.is_empty() {
            self.0.remove(&db);
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn keys(&self, db: usize) -> impl Iterator<Item = &[u8]> {
        self.0.get(&db).into_iter().flat_map(Map::keys)
    }

    pub fn key_count(&self) -> usize {
        self.0.values().map(Map::len).sum()
    }

    /// The number of keys whose waiters wake even if the key is deleted.
    pub fn count_keys_awaited_by_groups(&self) -> usize {
        let is_group = |queue: &Queue| matches!(queue.awaited, Awaited::GroupEntry(_));
        let keys = self.0.values().flat_map(Map::iter);
        keys.filter(|(_, queues)| queues.iter().any(is_group)).count()
    }

    /// What the queues of a key await.
    pub fn awaited(&self, db: usize, key: &[u8]) -> impl Iterator<Item = &Awaited> {
        self.of(db, key).iter().map(|queue| &queue.awaited)
    }

    /// The first waiter of a queue that came after `ticket`, with its own ticket. Start from 0.
    pub fn next_waiter(
        &self,
        db: usize,
        key: &[u8],
        awaited: &Awaited,
        ticket: u64,
    ) -> Option<(u64, ClientId)> {
        let queue = self.of(db, key).iter().find(|queue| queue.awaited == *awaited)?;
        queue.waiters.range(ticket + 1..).next().map(|(&ticket, &id)| (ticket, id))
    }

    fn of(&self, db: usize, key: &[u8]) -> &[Queue] {
        self.0.get(&db).and_then(|keys| keys.get(key)).map_or(&[], Vec::as_slice)
    }
}
