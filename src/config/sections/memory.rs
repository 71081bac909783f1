//! How much memory is used, and how it is given back.

use crate::config::directive::section;
use crate::config::syntax::{
    INT_MAX, Int, LONG_MAX, OneOf, Size, Syntax, YesNo, choice, parse_size, words,
};
use crate::text::number;

section! {
    memory: Memory;

    /// Memory at which keys are evicted or writes refused; 0 is no limit. A percentage is of the
    /// container's limit, else of the machine.
    "maxmemory" => maxmemory: Amount = "0", SizeOrPercent;
    /// Which keys to evict at that limit.
    "maxmemory-policy" => maxmemory_policy: Policy = "noeviction", OneOf;
    /// Keys compared for each eviction.
    "maxmemory-samples" => maxmemory_samples: usize = "5", Int(1, 64);
    /// How long eviction may hold up commands, from 0 (briefly) to 100 (until done).
    "maxmemory-eviction-tenacity" => maxmemory_eviction_tenacity: u32 = "10", Int(0, 100);
    /// Memory of all clients at which the largest is closed; 0 is no limit. A percentage is of
    /// maxmemory.
    "maxmemory-clients" => maxmemory_clients: Amount = "0", SizeOrPercent;
    /// How many more hits each step of the frequency counter needs.
    "lfu-log-factor" => lfu_log_factor: u32 = "10", Int(0, INT_MAX);
    /// Idle minutes that take one step off the frequency counter; 0 never does.
    "lfu-decay-time" => lfu_decay_time: u32 = "1", Int(0, INT_MAX);
    /// Share of the processor that expiry may take while many keys are due, from 1 to 10.
    "active-expire-effort" => active_expire_effort: u32 = "1", Int(1, 10);
    /// Finish resizing the key tables in the background.
    "activerehashing" => activerehashing: bool = "yes", YesNo;
    /// Free large evicted values on another thread.
    "lazyfree-lazy-eviction" => lazy_eviction: bool = "no", YesNo;
    /// Free large expired values on another thread.
    "lazyfree-lazy-expire" => lazy_expire: bool = "no", YesNo;
    /// Free large overwritten values on another thread.
    "lazyfree-lazy-server-del" => lazy_server_del: bool = "no", YesNo;
    /// Make DEL behave like UNLINK.
    "lazyfree-lazy-user-del" => lazy_user_del: bool = "no", YesNo;
    /// Make the flush commands default to ASYNC.
    "lazyfree-lazy-user-flush" => lazy_user_flush: bool = "no", YesNo;
    /// Defragment the heap in the background.
    "activedefrag" => activedefrag: bool = "yes", YesNo;
    /// Wasted bytes below which defragmentation does not start.
    "active-defrag-ignore-bytes" => defrag_ignore_bytes: usize = "8mb", Size(1, LONG_MAX);
    /// Percentage of waste at which defragmentation starts.
    "active-defrag-threshold-lower" => defrag_threshold_lower: u32 = "10", Int(0, 1000);
    /// Percentage of waste at which defragmentation works hardest.
    "active-defrag-threshold-upper" => defrag_threshold_upper: u32 = "100", Int(0, 1000);
    /// Percentage of the processor for defragmentation at the lower threshold.
    "active-defrag-cycle-min" => defrag_cycle_min: u32 = "1", Int(1, 99);
    /// Percentage of the processor for defragmentation at the upper threshold.
    "active-defrag-cycle-max" => defrag_cycle_max: u32 = "25", Int(1, 99);
    /// Elements of one value that are defragmented in one step.
    "active-defrag-max-scan-fields" => defrag_max_scan_fields: usize = "1000", Int(1, LONG_MAX);
    /// Tell the kernel which of the server's processes to kill first when memory runs out.
    "oom-score-adj" => oom_score_adj: OomScore = "no", OneOf;
    /// Those scores for a master, a replica and a child.
    "oom-score-adj-values" => oom_score_adj_values: [i32; 3] = "0 200 800", OomScores, words();
    /// Use transparent huge pages where the system allows them, which shortens a fork.
    "huge-pages" => huge_pages: bool = "yes", YesNo;
    /// Refuse huge pages where a write after a fork would copy a whole one: before Linux 5.8.
    "disable-thp" => disable_thp: bool = "yes", YesNo, fixed();
    /// Let jemalloc purge in the background.
    "jemalloc-bg-thread" => jemalloc_bg_thread: bool = "yes", YesNo, inert("the allocator is not jemalloc");
}

choice!(Policy {
    VolatileLru = "volatile-lru", VolatileLfu = "volatile-lfu", VolatileRandom = "volatile-random",
    VolatileTtl = "volatile-ttl", VolatileLrm = "volatile-lrm", AllKeysLru = "allkeys-lru",
    AllKeysLfu = "allkeys-lfu", AllKeysRandom = "allkeys-random", AllKeysLrm = "allkeys-lrm",
    NoEviction = "noeviction",
});

impl Policy {
    /// Whether it evicts only keys with a deadline.
    pub fn is_volatile(self) -> bool {
        matches!(
            self,
            Self::VolatileLru
                | Self::VolatileLfu
                | Self::VolatileRandom
                | Self::VolatileTtl
                | Self::VolatileLrm
        )
    }

    /// Whether it goes by the time of a key's last use.
    #[inline]
    pub fn is_lru(self) -> bool {
        matches!(self, Self::VolatileLru | Self::AllKeysLru) || self.is_lrm()
    }

    /// Whether only a change counts as a use.
    #[inline]
    pub fn is_lrm(self) -> bool {
        matches!(self, Self::VolatileLrm | Self::AllKeysLrm)
    }

    #[inline]
    pub fn is_lfu(self) -> bool {
        matches!(self, Self::VolatileLfu | Self::AllKeysLfu)
    }
}

choice!(OomScore { No = "no", Yes = "yes", Relative = "relative", Absolute = "absolute" });

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Amount {
    #[default]
    Unlimited,
    Bytes(u64),
    Percent(u8),
}

struct SizeOrPercent;

impl Syntax<Amount> for SizeOrPercent {
    fn set(&self, value: &mut Amount, text: &[u8]) -> Result<(), String> {
        *value = match (parse_size(text), text.strip_suffix(b"%").and_then(number::parse_int)) {
            (Some(0), _) | (_, Some(0)) => Amount::Unlimited,
            (Some(bytes), _) => Amount::Bytes(bytes),
            (_, Some(percent @ 1..=100)) => Amount::Percent(percent as u8),
            (_, Some(101..)) => {
                return Err("percentage argument must be less or equal to 100".into());
            }
            _ => return Err("argument must be a memory or percent value".into()),
        };
        Ok(())
    }

    fn show(&self, value: &Amount) -> Vec<u8> {
        match value {
            Amount::Unlimited => "0".into(),
            Amount::Bytes(bytes) => bytes.to_string().into(),
            Amount::Percent(percent) => format!("{percent}%").into(),
        }
    }
}

struct OomScores;

impl Syntax<[i32; 3]> for OomScores {
    fn set(&self, value: &mut [i32; 3], text: &[u8]) -> Result<(), String> {
        let score = |word| {
            number::parse_int(word)
                .filter(|score| score.unsigned_abs() <= 2000)
                .map(|score| score as i32)
        };
        let scores: Option<Vec<_>> = words(text).into_iter().map(score).collect();
        let scores = scores
            .ok_or("Invalid oom-score-adj-values, elements must be between -2000 and 2000.")?;
        *value = scores.try_into().map_err(|_| "wrong number of arguments")?;
        Ok(())
    }

    fn show(&self, value: &[i32; 3]) -> Vec<u8> {
        value.map(|score| score.to_string()).join(" ").into()
    }
}
