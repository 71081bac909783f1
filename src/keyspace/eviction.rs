//! Chooses keys to evict, and evicts them.
//!
//! Each eviction looks at a few more keys, and keeps the best candidates seen so far in a pool. The
//! keys come from a sweep in hash order, which is as good as random and repeats none.

use super::shard::Shard;
use super::{Change, Db, Event, Keyspace, usage};
use crate::collections::Rng;
use crate::config::Config;
use crate::config::sections::memory::{Memory, Policy};
use crate::sys::clock::Millis;
use crate::value::Entry;

const POOL_SIZE: usize = 16;

/// Buckets or groups visited per sample wanted, before making do with fewer.
const VISITS_PER_SAMPLE: usize = 16;

struct Candidate {
    score: u64,
    db: usize,
    key: Box<[u8]>,
}

/// Sorted so that the last is evicted first.
#[derive(Default)]
pub struct Pool(Vec<Candidate>);

impl Pool {
    fn offer(&mut self, score: u64, db: usize, key: &[u8]) {
        let position = self.0.partition_point(|held| held.score < score);
        if (position > 0 || self.0.len() < POOL_SIZE)
            && !self.0.iter().any(|held| held.db == db && *held.key == *key)
        {
            self.0.insert(position, Candidate { score, db, key: key.into() });
            if self.0.len() > POOL_SIZE {
                self.0.remove(0);
            }
        }
    }
}

/// How much the policy wants to be rid of an entry, if it may evict it at all.
fn score(entry: &Entry, now: Millis, config: &Memory) -> Option<u64> {
    let score = match config.maxmemory_policy {
        Policy::NoEviction => return None,
        Policy::AllKeysLru | Policy::VolatileLru => usage::idle_seconds(entry.usage(), now).into(),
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
        self.pool.0.iter().map(|held| held.key.len()).sum::<usize>() + self.effects.footprint()
    }

    /// Evicts one key, if the policy allows any. Returns about how many of its bytes are left for
    /// the reaper to free.
    pub fn evict(&mut self, config: &Config) -> Option<usize> {
        if config.memory.maxmemory_policy == Policy::NoEviction {
            return None;
        }
        // The pool may hold nothing but keys that have gone since; then the second round finds one.
        let Candidate { db, key, .. } = (0..2).find_map(|_| self.choose_victim(&config.memory))?;
        let (home, lazily) = (self.databases[db].home(&key), config.memory.lazy_eviction);
        let (place, _) = self.databases[db].find(home, &key)?;
        let entry = self.databases[db].remove_at(home, place);
        self.stats.evicted_keys += 1;
        self.effects.changes.record(&key, Change { db, event: Event::EVICTED, modifies: true });
        self.record_removal(db, &key, lazily);
        let deferred =
            if lazily && super::reaper::is_worth_sending(&entry) { entry.footprint(5) } else { 0 };
        self.reaper.dispose(entry, lazily);
        Some(deferred)
    }

    fn choose_victim(&mut self, config: &Memory) -> Option<Candidate> {
        let Self { databases, pool, rng, now, .. } = self;
        for (index, db) in databases.iter_mut().enumerate() {
            let offer = |entry: &Entry| {
                score(entry, *now, config)
                    .map(|score| pool.offer(score, index, entry.key()))
                    .is_some()
            };
            match config.maxmemory_policy.is_volatile() {
                true if db.volatile() > 0 => {
                    db.sample_volatile(config.maxmemory_samples, rng, offer)
                }
                false if !db.is_empty() => db.sample(config.maxmemory_samples, offer),
                _ => {}
            }
        }
        // A key that has been used since it entered the pool is no longer a candidate.
        std::iter::from_fn(|| pool.0.pop()).find(|candidate| {
            let entry = databases[candidate.db].get(&candidate.key);
            entry
                .and_then(|entry| score(entry, *now, config))
                .is_some_and(|score| score >= candidate.score)
        })
    }
}

impl Db {
    /// Offers at least `count` keys, or all.
    fn sample(&mut self, count: usize, mut offer: impl FnMut(&Entry) -> bool) {
        let (mut cursor, mut offered) = (self.sweep, 0);
        while offered < count.min(self.len()) {
            cursor = self.scan(cursor, |entry| offered += usize::from(offer(entry)));
        }
        self.sweep = cursor;
    }

    /// Offers about `count` keys with a deadline. The index of deadlines finds them however rare
    /// they are.
    fn sample_volatile(
        &mut self,
        count: usize,
        rng: &mut Rng,
        mut offer: impl FnMut(&Entry) -> bool,
    ) {
        let (wanted, mut offered) = (count.min(self.volatile()), 0);
        for _ in 0..count * VISITS_PER_SAMPLE {
            let Some(index) = self.due.random_group(rng).filter(|_| offered < wanted) else {
                break;
            };
            let Shard { dict, schedule } = &mut self.shards[index];
            if let Some(group) = schedule.bounds().random_group(rng) {
                schedule.review(dict, group, |entry| {
                    offered += usize::from(offer(entry));
                    true
                });
            }
            self.due.set(index, schedule.bounds().earliest());
        }
        if offered == 0 {
            // The index led only to stale bounds, or to hashes whose fields expire.
            self.iter().any(offer);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::keyspace::Ttl;

    /// The numbers left of 2000 keys after `evictions`. The odd ones were used later and more, and
    /// one in a hundred has a deadline.
    fn survivors(policy: Policy, evictions: usize) -> Vec<u16> {
        let mut config = Config::default();
        config.memory.maxmemory_policy = policy;
        let mut space = Keyspace::new(&config, 0);
        for number in 0..2000u16 {
            let ttl =
                if number % 100 == 0 { Ttl::At(1_000_000 + i64::from(number)) } else { Ttl::Clear };
            space
                .keys(usize::from(number % 3), &config)
                .slot(&number.to_be_bytes())
                .put_string(b"v", ttl);
        }
        space.now += 10_000;
        for number in (1..2000u16).step_by(2) {
            space.keys(usize::from(number % 3), &config).entry(&number.to_be_bytes());
        }
        (0..evictions).map_while(|_| space.evict(&config)).for_each(drop);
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
