//! Chooses the clients to close, once all together use more than `maxmemory-clients`.

use std::cmp::Reverse;

use slotmap::SecondaryMap;

use crate::client::{ClientId, Clients};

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

    #[inline]
    pub fn is_limited(&self) -> bool {
        self.limit > 0
    }

    pub fn is_over_limit(&self) -> bool {
        self.total > self.limit
    }

    /// Notes that a client is about to run a command. Returns the one that ran the previous, whose
    /// reply is to be counted now.
    #[inline]
    pub fn note_turn_of(&mut self, id: ClientId) -> Option<ClientId> {
        self.latest.replace(id)
    }

    pub fn record(&mut self, id: ClientId, used: usize) {
        let before = self.last_seen.insert(id, used).unwrap_or(0);
        self.total = self.total.saturating_add(used).saturating_sub(before);
    }

    /// Takes what every client uses now, and returns the largest ones, which must go.
    pub fn choose_victims(&mut self, mut usage: Vec<(ClientId, usize)>) -> Vec<ClientId> {
        usage.sort_unstable_by_key(|&(_, used)| Reverse(used));
        self.last_seen = usage.iter().copied().collect();
        self.total = self.last_seen.values().sum();
        let mut victims = Vec::new();
        for (id, used) in usage {
            if !self.is_over_limit() {
                break;
            }
            self.total -= used;
            self.last_seen.remove(id);
            self.evicted.push((id, used));
            victims.push(id);
        }
        victims
    }

    /// Bytes that the end of this turn will free.
    #[inline]
    pub(super) fn leaving(&self, clients: &Clients) -> usize {
        self.evicted.iter().filter_map(|&(id, used)| clients.get(id).map(|_| used)).sum()
    }

    pub fn forget_departed(&mut self, clients: &Clients) {
        self.evicted.retain(|&(id, _)| clients.get(id).is_some());
    }
}
