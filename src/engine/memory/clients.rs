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
}

impl ClientMemory {
    pub(super) fn set_limit(&mut self, limit: usize) {
        let limit = if limit == 0 { 0 } else { limit.max(LOWEST_LIMIT) };
        if limit != self.limit {
            // Nobody has been counted yet, so the next turn must count everybody.
            *self = Self { limit, last_seen: SecondaryMap::new(), total: limit.saturating_add(1) };
        }
    }
}

impl Engine {
    /// Heap bytes held for a client, in its buffers and in every subsystem.
    pub(in crate::engine) fn client_memory(&self, id: ClientId) -> usize {
        let subscriptions = [Topic::Channel, Topic::Pattern, Topic::Shard]
            .map(|topic| self.pubsub.of(topic).footprint_of(id));
        let prefixes =
            self.tracking.settings(id).into_iter().flat_map(|settings| &settings.prefixes);
        self.clients[id].footprint()
            + self.watches.footprint_of(id)
            + subscriptions.iter().sum::<usize>()
            + prefixes.map(|prefix| 2 * prefix.len()).sum::<usize>()
            + self.blocking.get(id).map_or(0, |waiter| waiter.words.footprint())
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
        let active: Vec<_> =
            self.clients.queued_to_flush().filter(|&id| self.is_evictable(id)).collect();
        for id in active {
            let (used, tally) = (self.client_memory(id), &mut self.memory.clients);
            tally.total =
                (tally.total + used).saturating_sub(tally.last_seen.insert(id, used).unwrap_or(0));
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
        (tally.last_seen, tally.total) =
            (usage.iter().copied().collect(), usage.iter().map(|(_, used)| used).sum());
        for (id, used) in usage {
            if self.memory.clients.total <= self.memory.clients.limit {
                break;
            }
            info!("Evicting client: {}", self.describe(id));
            self.memory.clients.total -= used;
            self.memory.clients.last_seen.remove(id);
            self.stats.evicted_clients += 1;
            self.clients.close(id);
        }
    }
}
