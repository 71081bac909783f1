//! The four ways to say when something expires.

use crate::spec::{self, CommandError};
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
        match spec::int(word)? {
            ..=0 => Err(CommandError::InvalidExpireTime),
            amount => self.deadline(amount, now),
        }
    }
}
