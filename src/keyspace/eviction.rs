//! Chooses keys to evict, and evicts them.
//!
//! Each eviction looks at a few more keys, and keeps the best candidates seen so far in a pool. The
//! keys come from a sweep in hash order, which is as good as random and repeats none.

use super::db::{Home, Removal};
use super::{Db, Keyspace, usage};
use crate::collections::Rng;
use crate::collections::dict::Place;
use crate::config::Config;
use crate::config::sections::memory::{Memory, Policy};
use crate::sys::clock::Millis;
use crate::value::Entry;

const POOL_SIZE: usize = 16;

/// Buckets or groups visited per sample wanted, before making do with fewer.
const VISITS_PER_SAMPLE: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Eviction {
    Evicted,
    /// The pool and the index led only to keys that have gone. Each try clears some of that away.
    StillSearching,
    NothingLeft,
}

struct Candidate {
    score: u64,
    db: usize,
    key: Box<[u8]>,
}

#[derive(Default)]
pub struct Pool {
    /// Sorted so that the last is evicted first.
    candidates: Vec<Candidate>,
    /// The bytes of their names.
    bytes: usize,
}

impl Pool {
    /// A key whose score has changed may be held twice, which [`Keyspace::choose_victim`] allows for.
    #[inline]
    fn offer(&mut self, score: u64, db: usize, key: &[u8]) {
        if self.candidates.len() < POOL_SIZE || self.candidates[0].score < score {
            self.admit(score, db, key);
        }
    }

    fn admit(&mut self, score: u64, db: usize, key: &[u8]) {
        let position = self.candidates.partition_point(|held| held.score < score);
        let mut equals = self.candidates[position..].iter().take_while(|held| held.score == score);
        // Keys tend to share a prefix, so the last byte tells them apart soonest.
        if equals.any(|held| held.key.last() == key.last() && held.db == db && *held.key == *key) {
            return;
        }
        self.candidates.insert(position, Candidate { score, db, key: key.into() });
        self.bytes += key.len();
        if self.candidates.len() > POOL_SIZE {
            self.bytes -= self.candidates.remove(0).key.len();
        }
    }

    fn take_best(&mut self) -> Option<Candidate> {
        let best = self.candidates.pop()?;
        self.bytes -= best.key.len();
        Some(best)
    }
}

/// How much the policy wants to be rid of an entry, if it may evict it at all.
fn score(entry: &Entry, now: Millis, config: &Memory) -> Option<u64> {
    let score = match config.maxmemory_policy {
        Policy::NoEviction => return None,
        Policy::AllKeysLru | Policy::VolatileLru | Policy::AllKeysLrm | Policy::VolatileLrm => {
            usage::idle_seconds(entry.usage(), now).into()
        }
        Policy::AllKeysLfu | Policy::VolatileLfu => {
            (u8::MAX - usage::frequency(entry.usage(), now, config)).into()
        }
        Policy::AllKeysRandom | Policy::VolatileRandom => 0,
        Policy::VolatileTtl => Millis::MAX.abs_diff(entry.deadline()?),
    };
    (!config.maxmemory_policy.is_volatile() || entry.deadline().is_some()).then_some(score)
}

impl Keyspace {
    /// Heap bytes that evicting itself takes: the candidates' names, and the records of what went.
    #[inline]
    pub fn eviction_footprint(&self) -> usize {
        self.pool.bytes + self.effects.footprint()
    }

    /// Evicts one key, if the policy allows any.
    pub fn evict(&mut self, config: &Config) -> Eviction {
        let policy = config.memory.maxmemory_policy;
        let has_candidates =
            |db: &Db| if policy.is_volatile() { db.volatile() > 0 } else { !db.is_empty() };
        if policy == Policy::NoEviction || !self.databases.iter().any(has_candidates) {
            return Eviction::NothingLeft;
        }
        let Some((db, home, place)) = self.choose_victim(&config.memory) else {
            return Eviction::StillSearching;
        };
        self.discard(db, home, place, Removal::Eviction, config);
        Eviction::Evicted
    }

    fn choose_victim(&mut self, config: &Memory) -> Option<(usize, Home, Place)> {
        let Self { databases, pool, rng, now, .. } = self;
        for (index, db) in databases.iter_mut().enumerate().filter(|(_, db)| !db.is_empty()) {
            let offer = |entry: &Entry| {
                score(entry, *now, config)
                    .map(|score| pool.offer(score, index, entry.key()))
                    .is_some()
            };
            let is_volatile = config.maxmemory_policy.is_volatile();
            if is_volatile && db.volatile() > 0 {
                db.sample_volatile(config.maxmemory_samples, rng, offer);
            } else if !is_volatile {
                db.sample(config.maxmemory_samples, offer);
            }
        }
        // A key that has been used since it entered the pool is no longer a candidate.
        while let Some(Candidate { score: offered, db, key }) = pool.take_best() {
            let home = databases[db].home(&key);
            if let Some((place, entry)) = databases[db].find(home, &key)
                && score(entry, *now, config).is_some_and(|score| score >= offered)
            {
                return Some((db, home, place));
            }
        }
        None
    }
}

impl Db {
    /// Offers at least `count` keys, or all.
    fn sample(&mut self, count: usize, mut offer: impl FnMut(&Entry) -> bool) {
        let mut cursor = self.sweep;
        let mut offered = 0;
        while offered < count.min(self.len()) {
            cursor = self.sweep(cursor, |entry| offered += usize::from(offer(entry)));
        }
        self.sweep = cursor;
    }

    /// Offers about `count` keys with a deadline. The marks in the index of deadlines find them
    /// however rare they are.
    fn sample_volatile(
        &mut self,
        count: usize,
        rng: &mut Rng,
        mut offer: impl FnMut(&Entry) -> bool,
    ) {
        let wanted = count.min(self.volatile());
        let mut offered = 0;
        for _ in 0..count * VISITS_PER_SAMPLE {
            if offered >= wanted {
                break;
            }
            self.review_volatile(rng, |entry| offered += usize::from(offer(entry)));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::keyspace::Ttl;

    /// The numbers left of 2000 keys after `evictions`. The odd ones were used later and more, and
    /// one in a hundred has a deadline.
    fn survivors(policy: Policy, evictions: u64) -> Vec<u16> {
        let mut config = Config::default();
        config.memory.maxmemory_policy = policy;
        let mut space = Keyspace::new(&config, 0);
        for number in 0..2000u16 {
            let ttl =
                if number % 100 == 0 { Ttl::At(1_000_000 + i64::from(number)) } else { Ttl::Clear };
            space
                .keys(usize::from(number % 3), &config)
                .open(&number.to_be_bytes())
                .put_string(b"v", ttl);
        }
        space.now += 10_000;
        for number in (1..2000u16).step_by(2) {
            space.keys(usize::from(number % 3), &config).entry(&number.to_be_bytes());
        }
        while space.stats.evicted_keys < evictions && space.evict(&config) != Eviction::NothingLeft
        {
        }
        space
            .databases()
            .iter()
            .flat_map(Db::iter)
            .map(|entry| u16::from_be_bytes([entry.key()[0], entry.key()[1]]))
            .collect()
    }

    #[test]
    fn used_keys_outlive_the_others() {
        for policy in [Policy::AllKeysLru, Policy::AllKeysLfu] {
            let left = survivors(policy, 700);
            assert_eq!(left.len(), 1300);
            assert!(left.iter().filter(|&number| number % 2 == 1).count() > 980, "{policy:?}");
        }
    }

    #[test]
    fn volatile_ttl_finds_the_soonest_keys_among_hashes_with_field_deadlines() {
        let mut config = Config::default();
        config.memory.maxmemory_policy = Policy::VolatileTtl;
        let mut space = Keyspace::new(&config, 0);
        let mut keys = space.keys(0, &config);
        for number in 0..20_000 {
            let key = format!("hash{number}");
            let mut opened = keys.write_hash(key.as_bytes(), []).unwrap();
            opened.edit(|hash| hash.insert(b"f", b"v", Some(500), &config.encoding));
        }
        for number in 0..40 {
            keys.open(format!("soon{number}").as_bytes()).put_string(b"v", Ttl::At(1000));
            keys.open(format!("late{number}").as_bytes()).put_string(b"v", Ttl::At(Millis::MAX));
        }
        for _ in 0..10 {
            assert_eq!(space.evict(&config), Eviction::Evicted);
        }
        let late = space.databases()[0].iter().filter(|entry| entry.key().starts_with(b"late"));
        assert!(late.count() >= 38);
        while space.evict(&config) != Eviction::NothingLeft {}
        assert_eq!(space.databases()[0].len(), 20_000);
    }

    #[test]
    fn each_policy_evicts_all_that_it_may_and_nothing_else() {
        assert_eq!(survivors(Policy::NoEviction, 3000).len(), 2000);
        assert_eq!(survivors(Policy::AllKeysRandom, 3000).len(), 0);
        for policy in
            [Policy::VolatileLru, Policy::VolatileLfu, Policy::VolatileRandom, Policy::VolatileTtl]
        {
            let left = survivors(policy, 3000);
            assert!(
                left.len() == 1980 && left.iter().all(|number| number % 100 != 0),
                "{policy:?}"
            );
        }
    }
}
