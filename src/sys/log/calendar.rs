//! Local time that a forked child can tell.
//!
//! The C library locks its time zone, so only the serving process asks it. A child uses the last
//! offset that its parent saw, and works out the date itself.
#![allow(unsafe_code)]

use std::fmt::{self, Display};
use std::mem::MaybeUninit;
use std::process;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI32, AtomicU32};

use crate::sys::clock::{self, Millis};

static SERVING_PID: AtomicU32 = AtomicU32::new(0);
static SECONDS_EAST: AtomicI32 = AtomicI32::new(0);

const DAY: Millis = 86_400_000;
const MONTHS: [&str; 12] =
    ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];

pub fn adopt_process() {
    SERVING_PID.store(process::id(), Relaxed);
    refresh_offset(clock::now());
}

pub fn is_forked_child() -> bool {
    SERVING_PID.load(Relaxed) != process::id()
}

fn refresh_offset(now: Millis) {
    let seconds = (now / 1000) as _;
    let mut fields = MaybeUninit::<libc::tm>::zeroed();
    // SAFETY: both pointers are valid for the call, which returns the second one or null.
    let fields = unsafe { libc::localtime_r(&seconds, fields.as_mut_ptr()).as_ref() };
    if let Some(fields) = fields {
        SECONDS_EAST.store(fields.tm_gmtoff as i32, Relaxed);
    }
}

#[derive(Clone, Copy)]
pub struct LocalTime {
    pub since_epoch: Millis,
    pub minutes_east: i32,
}

impl LocalTime {
    pub fn now() -> Self {
        let now = clock::now();
        if !is_forked_child() {
            refresh_offset(now);
        }
        Self { since_epoch: now, minutes_east: SECONDS_EAST.load(Relaxed) / 60 }
    }

    /// Milliseconds since the start of 1970 on the local clock.
    fn local(self) -> Millis {
        self.since_epoch + 60_000 * Millis::from(self.minutes_east)
    }

    /// The day of the month, the month from 0, and the year.
    fn date(self) -> (i64, usize, i64) {
        let mut days = self.local().max(0) / DAY;
        let mut year = 1970;
        let mut month = 0;
        loop {
            let is_leap = year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
            let length =
                [31, 28 + i64::from(is_leap), 31, 30, 31, 30, 31, 31, 30, 31, 30, 31][month];
            if days < length {
                return (days + 1, month, year);
            }
            days -= length;
            year += i64::from(month == 11);
            month = (month + 1) % 12;
        }
    }

    fn time_of_day(self) -> impl Display {
        let seconds = self.local().rem_euclid(DAY) / 1000;
        fmt::from_fn(move |out| {
            write!(out, "{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60)
        })
    }

    fn exact_time_of_day(self) -> impl Display {
        let millis = self.local().rem_euclid(1000);
        fmt::from_fn(move |out| write!(out, "{}.{millis:03}", self.time_of_day()))
    }

    /// The form of RFC 3164.
    pub fn for_syslog(self) -> String {
        let (day, month, _) = self.date();
        format!("{} {day:2} {}", MONTHS[month], self.time_of_day())
    }

    pub fn iso_8601(self) -> impl Display {
        let (day, month, year) = self.date();
        let sign = if self.minutes_east < 0 { '-' } else { '+' };
        let minutes = self.minutes_east.abs();
        fmt::from_fn(move |out| {
            write!(out, "{year}-{:02}-{day:02}T{}", month + 1, self.exact_time_of_day())?;
            write!(out, "{sign}{:02}:{:02}", minutes / 60, minutes % 60)
        })
    }
}

impl Display for LocalTime {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (day, month, year) = self.date();
        write!(out, "{day:02} {} {year} {}", MONTHS[month], self.exact_time_of_day())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dates_follow_the_leap_years() {
        let utc = |since_epoch| LocalTime { since_epoch, minutes_east: 0 };
        assert_eq!(utc(0).to_string(), "01 Jan 1970 00:00:00.000");
        assert_eq!(utc(951_868_799_999).to_string(), "29 Feb 2000 23:59:59.999");
        assert_eq!(utc(1_735_689_599_007).to_string(), "31 Dec 2024 23:59:59.007");
        assert_eq!(utc(4_107_542_400_000).to_string(), "01 Mar 2100 00:00:00.000");
    }
}
