//! Closes the clients that use most, once all together use more than `maxmemory-clients`.

use std::cmp::Reverse;

use slotmap::SecondaryMap;
use tracing::info;

use crate::client::{ClientId, Role, State};
use crate::engine::Engine;
use crate::pubsub::Topic;

/// A lower limit would leave no room for the client that comes to raise it.
const LOWEST_LIMIT: usize = 128 << 10;

#[derive(Default)]
pub struct ClientMemory {
    /// 0 is no limit.
    limit: usize,
    /// What each client used when it was last active, and the sum. Either may be too high.
    last_seen: SecondaryMap<ClientId, usize>,
    total: usize,
    /// Whose command began last; its reply has yet to be counted.
    latest: Option<ClientId>,
    /// The clients that were evicted but still hold their memory, and how much.
    evicted: Vec<(ClientId, usize)>,
}

impl ClientMemory {
    pub(super) fn set_limit(&mut self, limit: usize) {
        let limit = if limit == 0 { 0 } else { limit.max(LOWEST_LIMIT) };
        if limit != self.limit {
            // Nobody has been counted yet, so the next turn must count everybody.
            *self = Self { limit, total: limit.saturating_add(1), ..Self::default() };
        }
    }
}

impl Engine {
    /// Heap bytes held for a client, in its buffers and in every subsystem.
    pub(in crate::engine) fn client_memory(&self, id: ClientId) -> usize {
        let subscriptions = Topic::ALL.map(|topic| self.subscriptions(topic).footprint_of(id));
        let prefixes =
            self.tracking_settings(id).into_iter().flat_map(|settings| &settings.prefixes);
        self.clients[id].footprint()
            + self.watch_memory(id)
            + subscriptions.iter().sum::<usize>()
            + prefixes.map(|prefix| 2 * prefix.len()).sum::<usize>()
            + self.waiter(id).map_or(0, |waiter| waiter.words.footprint())
    }

    fn is_evictable(&self, id: ClientId) -> bool {
        self.clients.get(id).is_some_and(|client| {
            client.role == Role::Normal && !client.is(State::NO_EVICT | State::CLOSING)
        })
    }

    /// Counts the clients that were active this turn, and acts if the sum is too high.
    pub(in crate::engine) fn limit_client_memory(&mut self) {
        if self.memory.clients.limit == 0 {
            return;
        }
        self.memory.clients.evicted.retain(|&(id, _)| self.clients.get(id).is_some());
        let active: Vec<_> = self.clients.queued_to_flush().collect();
        self.recount(active);
    }

    /// Does the same for one client, whose memory may have grown a lot within this turn.
    pub fn limit_memory_of(&mut self, id: ClientId) {
        if self.memory.clients.limit > 0 {
            self.recount([id]);
        }
    }

    /// Counts the previous command's reply before `next` runs one, so that clients beyond their
    /// limit are evicted before keys are.
    #[inline]
    pub(super) fn limit_clients_before(&mut self, next: ClientId) {
        if self.memory.clients.limit > 0 && self.running.depth == 0 {
            let previous = self.memory.clients.latest.replace(next);
            self.recount(previous);
        }
    }

    /// Bytes that the end of this turn will free.
    #[inline]
    pub(super) fn memory_of_evicted_clients(&self) -> usize {
        let evicted = self.memory.clients.evicted.iter();
        evicted.filter_map(|&(id, used)| self.clients.get(id).map(|_| used)).sum()
    }

    fn recount(&mut self, ids: impl IntoIterator<Item = ClientId>) {
        for id in ids {
            if self.is_evictable(id) {
                let (used, tally) = (self.client_memory(id), &mut self.memory.clients);
                let before = tally.last_seen.insert(id, used).unwrap_or(0);
                tally.total = tally.total.saturating_add(used).saturating_sub(before);
            }
        }
        if self.memory.clients.total > self.memory.clients.limit {
            self.evict_clients();
        }
    }

    fn evict_clients(&mut self) {
        let evictable = self.select_clients(|id, _| self.is_evictable(id));
        let mut usage: Vec<_> =
            evictable.into_iter().map(|id| (id, self.client_memory(id))).collect();
        usage.sort_unstable_by_key(|&(_, used)| Reverse(used));
        let tally = &mut self.memory.clients;
        tally.last_seen = usage.iter().copied().collect();
        tally.total = tally.last_seen.values().sum();
        for (id, used) in usage {
            if self.memory.clients.total <= self.memory.clients.limit {
                break;
            }
            info!("Evicting client: {}", self.describe(id));
            self.memory.clients.total -= used;
            self.memory.clients.last_seen.remove(id);
            self.memory.clients.evicted.push((id, used));
            self.stats.evicted_clients += 1;
            self.clients.close(id);
        }
    }
}
