//! The wall clock, and a stopwatch cheap enough to read after every command.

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
pub struct Stopwatch {
    started: Instant,
    /// The cycle counter at `started`, if it is in use.
    first_cycle: Option<u64>,
    /// Nanoseconds per tick, in 32.32 fixed point.
    scale: u64,
}

impl Stopwatch {
    pub fn start() -> Self {
        let first_cycle = cpu::has_steady_cycles().then(cpu::cycles);
        let mut stopwatch = Self { started: Instant::now(), first_cycle, scale: 1 << 32 };
        std::thread::sleep(Duration::from_millis(1));
        stopwatch.calibrate();
        stopwatch
    }

    /// Measures the counter's rate over the whole uptime, so each call is more exact.
    pub fn calibrate(&mut self) {
        if let Some(first) = self.first_cycle {
            let cycles = u128::from(cpu::cycles().wrapping_sub(first).max(1));
            self.scale = ((self.uptime().as_nanos() << 32) / cycles) as u64;
        }
    }

    pub fn uptime(&self) -> Duration {
        self.started.elapsed()
    }

    #[inline]
    pub fn tick(&self) -> Tick {
        match self.first_cycle {
            Some(_) => Tick(cpu::cycles()),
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
