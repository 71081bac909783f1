//! The four ways to say when something expires, and the conditions on changing that.

use crate::command_spec::{self, CommandError};
use crate::sys::clock::Millis;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    Seconds,
    Millis,
    UnixSeconds,
    UnixMillis,
}

impl Unit {
    /// The unit of an upper-case option such as `EX`.
    #[inline]
    pub fn of_option(option: &[u8]) -> Option<Self> {
        match option {
            b"EX" => Some(Self::Seconds),
            b"PX" => Some(Self::Millis),
            b"EXAT" => Some(Self::UnixSeconds),
            b"PXAT" => Some(Self::UnixMillis),
            _ => None,
        }
    }

    /// The deadline that `amount` of this unit stands for, unless it overflows.
    #[inline]
    pub fn deadline(self, amount: i64, now: Millis) -> Result<Millis, CommandError> {
        let deadline = match self {
            Self::Seconds => amount.checked_mul(1000).and_then(|millis| millis.checked_add(now)),
            Self::Millis => amount.checked_add(now),
            Self::UnixSeconds => amount.checked_mul(1000),
            Self::UnixMillis => Some(amount),
        };
        deadline.ok_or(CommandError::InvalidExpireTime)
    }

    /// Like [`Self::deadline`], from a word that must be a positive integer.
    #[inline]
    pub fn positive_deadline(self, word: &[u8], now: Millis) -> Result<Millis, CommandError> {
        match command_spec::int(word)? {
            ..=0 => Err(CommandError::InvalidExpireTime),
            amount => self.deadline(amount, now),
        }
    }

    /// Expresses `deadline` in this unit. `rounding` milliseconds are added before it is cut to
    /// whole seconds.
    pub fn amount(self, deadline: Millis, now: Millis, rounding: Millis) -> i64 {
        let millis = match self {
            Self::Seconds | Self::Millis => deadline.saturating_sub(now).max(0),
            Self::UnixSeconds | Self::UnixMillis => deadline.max(0),
        };
        match self {
            Self::Seconds | Self::UnixSeconds => millis / 1000 + (millis % 1000 + rounding) / 1000,
            Self::Millis | Self::UnixMillis => millis,
        }
    }
}

bitflags::bitflags! {
    /// What must be true of the old deadline for a new one to replace it.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Condition: u8 {
        const NX = 1;
        const XX = 1 << 1;
        const GT = 1 << 2;
        const LT = 1 << 3;
    }
}

impl Condition {
    /// The condition of an upper-case option.
    pub fn of_option(option: &[u8]) -> Option<Self> {
        Self::from_name(str::from_utf8(option).ok()?)
    }

    /// Whether the condition holds. A missing deadline counts as later than any other.
    #[inline]
    pub fn allows(self, old: Option<Millis>, new: Millis) -> bool {
        let met = match old {
            None => Self::NX | Self::LT,
            Some(old) if new > old => Self::XX | Self::GT,
            Some(old) if new < old => Self::XX | Self::LT,
            Some(_) => Self::XX,
        };
        met.contains(self)
    }
}
