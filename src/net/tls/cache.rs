//! The sessions that clients may resume.

use std::sync::Arc;

use rustls::server::{NoServerSessionStorage, ServerSessionMemoryCache, StoresServerSessions};

use crate::config::sections::tls::Tls;
use crate::sys::clock::{self, Millis};

/// The cache reserves its room at once.
const MAX_SESSIONS: usize = 1 << 20;

pub fn new(tls: &Tls) -> Arc<dyn StoresServerSessions> {
    if !tls.session_caching || tls.session_cache_size == 0 {
        return Arc::new(NoServerSessionStorage {});
    }
    Arc::new(Expiring {
        sessions: ServerSessionMemoryCache::new(tls.session_cache_size.min(MAX_SESSIONS)),
        lifetime: 1000 * Millis::from(tls.session_cache_timeout),
    })
}

/// Each session is stored with its deadline behind it.
#[derive(Debug)]
struct Expiring {
    sessions: Arc<ServerSessionMemoryCache>,
    lifetime: Millis,
}

fn unless_lapsed(stored: Vec<u8>) -> Option<Vec<u8>> {
    let (session, deadline) = stored.split_last_chunk()?;
    (clock::now() < Millis::from_le_bytes(*deadline)).then(|| session.to_vec())
}

impl StoresServerSessions for Expiring {
    fn put(&self, key: Vec<u8>, mut session: Vec<u8>) -> bool {
        session.extend((clock::now() + self.lifetime).to_le_bytes());
        self.sessions.put(key, session)
    }

    fn get(&self, key: &[u8]) -> Option<Vec<u8>> {
        unless_lapsed(self.sessions.get(key)?)
    }

    fn take(&self, key: &[u8]) -> Option<Vec<u8>> {
        unless_lapsed(self.sessions.take(key)?)
    }

    fn can_cache(&self) -> bool {
        true
    }
}
