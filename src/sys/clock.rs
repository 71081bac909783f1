//! The wall clock, and a stopwatch cheap enough to read after every command.

use std::cell::Cell;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use super::cpu;

/// Milliseconds since the Unix epoch.
pub type Millis = i64;

pub fn since_epoch() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}

pub fn now() -> Millis {
    let time = since_epoch();
    time.as_secs() as Millis * 1000 + Millis::from(time.subsec_millis())
}

/// A reading of the [`Stopwatch`].
#[derive(Clone, Copy, Debug, Default)]
pub struct Tick(u64);

/// Measures short spans with the cycle counter where it is steady, else with the system's clock.
///
/// The counter can jump either way when a machine is suspended or restored. Ticks never go back,
/// and one jump does not change the rate.
pub struct Stopwatch {
    started: Instant,
    /// The cycle counter, if it is in use.
    counter: Option<Counter>,
    /// Nanoseconds per tick, in 32.32 fixed point.
    scale: u64,
}

/// The least time over which the counter's rate is measured, after the first time.
const RATE_SPAN: Duration = Duration::from_millis(50);

#[derive(Default)]
struct Counter {
    latest: Cell<u64>,
    /// What is added to the processor's counter, to make up for its steps back.
    offset: Cell<u64>,
    /// The uptime and the reading at the last measurement.
    measured: (Duration, u64),
    /// The last three results, as scales.
    scales: [u64; 3],
}

impl Counter {
    /// Starts with the rate between two readings, each an uptime and the processor's counter.
    fn new(first: (Duration, u64), second: (Duration, u64)) -> Self {
        let mut counter = Self { measured: first, ..Self::default() };
        counter.read(first.1);
        counter.measure(second.0, second.1);
        counter.scales = [counter.scales[0]; 3];
        counter
    }

    #[inline]
    fn read(&self, cycles: u64) -> u64 {
        let reading = cycles.wrapping_add(self.offset.get());
        if reading < self.latest.get() {
            std::hint::cold_path();
            self.offset.set(self.latest.get().wrapping_sub(cycles));
        } else {
            self.latest.set(reading);
        }
        self.latest.get()
    }

    fn measure(&mut self, uptime: Duration, cycles: u64) {
        let reading = self.read(cycles);
        let nanos = (uptime - self.measured.0).as_nanos();
        let ticks = u128::from((reading - self.measured.1).max(1));
        self.scales.rotate_right(1);
        self.scales[0] = ((nanos << 32) / ticks).try_into().unwrap_or(u64::MAX);
        self.measured = (uptime, reading);
    }

    /// The median of the last scales, which ignores a span with a jump in it but follows a lasting
    /// change of rate.
    fn scale(&self) -> u64 {
        let mut scales = self.scales;
        scales.sort_unstable();
        scales[1]
    }
}

impl Stopwatch {
    pub fn start() -> Self {
        let started = Instant::now();
        let counter = cpu::has_steady_cycles().then(|| {
            let first = (started.elapsed(), cpu::cycles());
            std::thread::sleep(Duration::from_millis(1));
            Counter::new(first, (started.elapsed(), cpu::cycles()))
        });
        let scale = counter.as_ref().map_or(1 << 32, Counter::scale);
        Self { started, counter, scale }
    }

    /// Measures the counter's rate against the system's clock again.
    pub fn calibrate(&mut self) {
        let uptime = self.uptime();
        if let Some(counter) = &mut self.counter
            && uptime - counter.measured.0 >= RATE_SPAN
        {
            counter.measure(uptime, cpu::cycles());
            self.scale = counter.scale();
        }
    }

    pub fn uptime(&self) -> Duration {
        self.started.elapsed()
    }

    #[inline]
    pub fn tick(&self) -> Tick {
        match &self.counter {
            Some(counter) => Tick(counter.read(cpu::cycles())),
            None => Tick(self.uptime().as_nanos() as u64),
        }
    }

    #[inline]
    pub fn nanos_since(&self, start: Tick) -> u64 {
        self.nanos_between(start, self.tick())
    }

    #[inline]
    pub fn nanos_between(&self, start: Tick, end: Tick) -> u64 {
        ((u128::from(end.0.saturating_sub(start.0)) * u128::from(self.scale)) >> 32) as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BILLION: u64 = 1_000_000_000;

    /// Counts two cycles to a nanosecond, and stands at 100 billion after one second.
    fn counter() -> Counter {
        Counter::new((Duration::ZERO, 98 * BILLION), (Duration::from_secs(1), 100 * BILLION))
    }

    #[test]
    fn a_span_goes_on_growing_after_a_step_back() {
        let counter = counter();
        let start = counter.read(100 * BILLION);
        assert_eq!(counter.read(7) - start, 0);
        assert_eq!(counter.read(507) - start, 500);
    }

    #[test]
    fn a_jump_either_way_leaves_the_rate_alone() {
        for landing in [0, 99 * BILLION, 900_000 * BILLION] {
            let mut counter = counter();
            for second in 0..5 {
                counter.measure(Duration::from_secs(2 + second), landing + second * 2 * BILLION);
                assert_eq!(counter.scale(), 1 << 31);
            }
        }
    }

    #[test]
    fn a_lasting_change_of_rate_is_followed() {
        let mut counter = counter();
        counter.measure(Duration::from_secs(2), 104 * BILLION);
        counter.measure(Duration::from_secs(3), 108 * BILLION);
        assert_eq!(counter.scale(), 1 << 30);
    }
}
