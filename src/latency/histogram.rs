//! Counts durations in buckets about 3% wide. It is fed after every command, and recording is one
//! increment: a general histogram crate cost as much as a lookup.

const STEP_BITS: u32 = 5;

/// Anything longer than a second counts as this many nanoseconds.
const LONGEST: u64 = (1 << 30) - 1;

const BUCKETS: usize = bucket_of(LONGEST) + 1;

#[inline]
const fn bucket_of(nanos: u64) -> usize {
    let shift = (nanos | 1 << STEP_BITS).ilog2() - STEP_BITS;
    ((shift << STEP_BITS) as u64 + (nanos >> shift)) as usize
}

/// The longest duration in a bucket.
fn end_of(bucket: usize) -> u64 {
    let shift = (bucket >> STEP_BITS).saturating_sub(1);
    (((bucket - (shift << STEP_BITS) + 1) as u64) << shift) - 1
}

#[derive(Clone, Debug)]
pub struct Histogram(Box<[u64; BUCKETS]>);

impl Default for Histogram {
    #[cold]
    fn default() -> Self {
        Self(Box::new([0; BUCKETS]))
    }
}

impl Histogram {
    #[inline]
    pub fn record(&mut self, nanos: u64) {
        self.0[bucket_of(nanos.min(LONGEST))] += 1;
    }

    /// How many took less than `nanos`; exact at a power of two.
    pub fn count_below(&self, nanos: u64) -> u64 {
        self.0.iter().take(bucket_of(nanos)).sum()
    }

    /// The duration at this percentile, in nanoseconds.
    pub fn percentile(&self, percentage: f64) -> u64 {
        let mut left =
            ((self.count_below(u64::MAX) as f64 * percentage / 100.0).round() as u64).max(1);
        let reaches = |&count: &u64| {
            left = left.saturating_sub(count);
            left == 0
        };
        self.0.iter().position(reaches).map_or(0, end_of)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn percentiles_are_close(mut durations in prop::collection::vec((0..LONGEST, 0..30u32).prop_map(|(n, shift)| n >> shift), 10)) {
            let mut histogram = Histogram::default();
            for &nanos in durations.iter() {
                histogram.record(nanos);
            }
            durations.sort_unstable();
            for (percentage, exact) in [(0.0, durations[0]), (50.0, durations[4]), (100.0, durations[9])] {
                prop_assert!((exact..=exact + exact / 32).contains(&histogram.percentile(percentage)));
            }
            prop_assert_eq!(histogram.count_below(1024) as usize, durations.partition_point(|&nanos| nanos < 1024));
        }
    }
}
