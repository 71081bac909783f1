//! Bounds the TLS handshakes that strangers leave unfinished, and reports those that fail.

use std::collections::VecDeque;
use std::io;
use std::time::{Duration, Instant};

use tracing::debug;

use super::throttle::Throttle;
use super::tls::Handshake;
use crate::client::ClientId;

const PATIENCE: Duration = Duration::from_secs(30);

/// A handshake is also given up once this many later ones have begun. That bounds the cluster bus,
/// which `maxclients` does not.
const MOST_WATCHED: usize = 16 << 10;

pub struct Handshakes {
    /// Accepted connections and their deadlines, oldest first. Some may have finished or left.
    watched: VecDeque<(ClientId, Instant)>,
    failures: Throttle,
}

impl Handshakes {
    pub fn new() -> Self {
        Self { watched: VecDeque::new(), failures: Throttle::per_minute(10) }
    }

    pub fn watch(&mut self, id: ClientId, now: Instant) {
        self.watched.push_back((id, now + PATIENCE));
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.watched.is_empty()
    }

    /// The next connection that has taken too long.
    pub fn next_overdue(
        &mut self,
        now: Instant,
        is_unfinished: impl Fn(ClientId) -> bool,
    ) -> Option<ClientId> {
        while let Some(&(id, deadline)) = self.watched.front() {
            if is_unfinished(id) {
                let is_overdue = now >= deadline || self.watched.len() > MOST_WATCHED;
                return self.watched.pop_front_if(|_| is_overdue).map(|_| id);
            }
            self.watched.pop_front();
        }
        self.watched.shrink_to(64);
        None
    }

    /// Logs a connection that ends during its handshake.
    pub fn report(&mut self, handshake: Handshake, failure: Option<&io::Error>) {
        let cause = failure.map_or("the connection was closed".into(), ToString::to_string);
        let message = format_args!("TLS handshake with {} failed: {cause}", handshake.peer);
        if handshake.has_heard_peer {
            self.failures.warn(Instant::now(), message);
        } else {
            debug!("{message}");
        }
    }
}

#[cfg(test)]
mod tests {
    use slotmap::SlotMap;

    use super::*;

    fn watching(count: usize, now: Instant) -> (Handshakes, Vec<ClientId>) {
        let mut slots = SlotMap::with_key();
        let ids: Vec<_> = (0..count).map(|_| slots.insert(())).collect();
        let mut handshakes = Handshakes::new();
        for &id in &ids {
            handshakes.watch(id, now);
        }
        (handshakes, ids)
    }

    #[test]
    fn only_an_unfinished_handshake_runs_out_of_time() {
        let start = Instant::now();
        let (mut handshakes, ids) = watching(3, start);
        let is_unfinished = |id| id == ids[1];
        assert_eq!(handshakes.next_overdue(start + PATIENCE / 2, is_unfinished), None);
        assert_eq!(handshakes.next_overdue(start + PATIENCE, is_unfinished), Some(ids[1]));
        assert_eq!(handshakes.next_overdue(start + PATIENCE, is_unfinished), None);
        assert!(handshakes.is_empty());
    }

    #[test]
    fn the_oldest_of_too_many_gives_way() {
        let start = Instant::now();
        let (mut handshakes, ids) = watching(MOST_WATCHED + 1, start);
        assert_eq!(handshakes.next_overdue(start, |_| true), Some(ids[0]));
        assert_eq!(handshakes.next_overdue(start, |_| true), None);
    }
}
