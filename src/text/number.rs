//! Numbers to and from text, with Redis's rules.

use std::ops::Deref;

use rustc_apfloat::Float;
use rustc_apfloat::ieee::Double;

use super::decimal::{Decimal, EIGHT, eight_digits};
use super::{grisu, soft_float, words};

/// Parses an integer in its one canonical spelling: no spaces, plus sign or leading zeroes.
#[inline]
pub fn parse_int(text: &[u8]) -> Option<i64> {
    let (negative, digits) = match text {
        [b'0'] => return Some(0),
        [b'1'..=b'9', ..] => (false, text),
        [b'-', b'1'..=b'9', ..] => (true, &text[1..]),
        _ => return None,
    };
    // Nineteen digits cannot overflow a `u64`.
    if digits.len() > 19 {
        return None;
    }
    let magnitude = digits.iter().try_fold(0u64, |sum, digit| {
        digit.is_ascii_digit().then(|| sum * 10 + u64::from(digit - b'0'))
    })?;
    if negative { 0i64.checked_sub_unsigned(magnitude) } else { magnitude.try_into().ok() }
}

/// Parses as C's `strtoull` does, spaces and signs included, but refuses a plain negative integer.
pub fn parse_unsigned(text: &[u8]) -> Option<u64> {
    if let Some(number) = parse_int(text) {
        return number.try_into().ok();
    }
    let start = text.iter().position(|&byte| !words::is_space(byte))?;
    let text = str::from_utf8(&text[start..]).ok()?;
    match text.strip_prefix('-').filter(|digits| !digits.starts_with('+')) {
        Some(digits) => digits.parse().ok().map(u64::wrapping_neg),
        None => text.parse().ok(),
    }
}

/// Parses a double as C's `strtod` does, but refuses spaces, NaN and values out of range.
#[inline]
pub fn parse_double(text: &[u8]) -> Option<f64> {
    parse_plain_double(text).or_else(|| parse_any_double(text))
}

#[inline]
fn parse_plain_double(text: &[u8]) -> Option<f64> {
    Decimal::parse(text)?.to_double()
}

/// [`parse_double`] without its short cut.
#[inline(never)]
pub fn parse_any_double(text: &[u8]) -> Option<f64> {
    let text = str::from_utf8(text).ok()?;
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
    if let [b'0', b'x' | b'X', ..] = unsigned.as_bytes() {
        let magnitude = parse_hexadecimal(unsigned)?;
        return Some(if text.starts_with('-') { -magnitude } else { magnitude });
    }
    let value: f64 = text.parse().ok()?;
    let mut mantissa = unsigned.bytes().take_while(|byte| !matches!(byte, b'e' | b'E'));
    let overflowed = value.is_infinite() && !unsigned.starts_with(['i', 'I']);
    let underflowed = value == 0.0 && mantissa.any(|byte| byte > b'0');
    (!value.is_nan() && !overflowed && !underflowed).then_some(value)
}

#[cold]
fn parse_hexadecimal(text: &str) -> Option<f64> {
    let number: Double = soft_float::parse(&text.to_ascii_lowercase())?;
    Some(f64::from_bits(number.to_bits() as u64))
}

/// Parses a double as Redis does the bound of a range or a weight of SORT. It may start with
/// spaces, ends at a NUL byte, is 0 if empty, and may be out of range.
pub fn parse_loose_double(text: &[u8]) -> Option<f64> {
    if let Some(number) = parse_plain_double(text) {
        return Some(number);
    }
    match text.split(|&byte| byte == 0).next()? {
        [] => Some(0.0),
        text => {
            let text = text.trim_ascii_start();
            let decimal = str::from_utf8(text).ok()?.parse().ok();
            decimal.filter(|number: &f64| !number.is_nan()).or_else(|| parse_any_double(text))
        }
    }
}

/// The integer that Redis writes for a double, if it writes one.
#[inline(always)]
pub fn exact_int(number: f64) -> Option<i64> {
    const LARGEST: f64 = (i64::MAX / 2) as f64;
    let whole = number as i64;
    // Comparing the bits tells -0 from 0.
    ((whole as f64).to_bits() == number.to_bits() && number.abs() <= LARGEST).then_some(whole)
}

/// A string that is either borrowed or a number spelled out on the stack.
#[derive(Clone, Copy, Debug)]
pub enum Text<'a> {
    Borrowed(&'a [u8]),
    /// The text is the end of `bytes`.
    Spelled {
        bytes: [u8; 30],
        start: u8,
    },
}

impl Text<'_> {
    #[inline]
    pub fn int(number: impl itoa::Integer + TryInto<u64>) -> Self {
        let mut bytes = [0; 30];
        match number.try_into() {
            Ok(small @ ..10_000_000_000_000_000) => {
                bytes[22..].copy_from_slice(&eight_digits((small % EIGHT) as u32));
                if small >= EIGHT {
                    bytes[14..22].copy_from_slice(&eight_digits((small / EIGHT) as u32));
                }
                Self::Spelled { bytes, start: 29 - (small | 1).ilog10() as u8 }
            }
            _ => Self::concat(&[itoa::Buffer::new().format(number).as_bytes()]),
        }
    }

    /// Text that reads back as `number`, with the digits and layout that Redis gives it.
    #[inline]
    pub fn double(number: f64) -> Self {
        exact_int(number).map_or_else(|| Self::other_double(number), Self::int)
    }

    #[inline(never)]
    fn other_double(number: f64) -> Self {
        match number {
            f64::INFINITY => Self::Borrowed(b"inf"),
            f64::NEG_INFINITY => Self::Borrowed(b"-inf"),
            0.0 => Self::Borrowed(b"-0"),
            _ if number.is_nan() => Self::Borrowed(b"nan"),
            _ => Self::fractional(number),
        }
    }

    /// A number that is no small integer: plain where that takes few zeroes, else with an exponent.
    fn fractional(number: f64) -> Self {
        const ZEROES: &[u8] = b"00000000";
        let sign: &[u8] = if number < 0.0 { b"-" } else { b"" };
        let (significand, power) = grisu::digits(number.abs());
        let mut buffer = itoa::Buffer::new();
        let digits = buffer.format(significand).as_bytes();
        let point = digits.len() as i32 + power;
        let exponent = (point - 1).abs();
        if power >= 0 && exponent < digits.len() as i32 + 7 {
            Self::concat(&[sign, digits, &ZEROES[..power as usize]])
        } else if power < 0 && (power > -7 || exponent < 4) {
            match usize::try_from(point) {
                Ok(point @ 1..) => Self::concat(&[sign, &digits[..point], b".", &digits[point..]]),
                _ => Self::concat(&[sign, b"0.", &ZEROES[..-point as usize], digits]),
            }
        } else {
            let dot: &[u8] = if digits.len() > 1 { b"." } else { b"" };
            let mark = if point > 0 { b"e+" } else { b"e-" };
            Self::concat(&[sign, &digits[..1], dot, &digits[1..], mark, &Self::int(exponent)])
        }
    }

    #[inline]
    fn concat(parts: &[&[u8]]) -> Self {
        let mut bytes = [0; 30];
        let mut start = bytes.len();
        // The parts are too short to be worth a call to copy them.
        for part in parts.iter().rev() {
            for &byte in part.iter().rev() {
                start -= 1;
                bytes[start] = byte;
            }
        }
        Self::Spelled { bytes, start: start as u8 }
    }
}

impl Deref for Text<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Borrowed(bytes) => bytes,
            Self::Spelled { bytes, start } => &bytes[usize::from(*start)..],
        }
    }
}

impl AsRef<[u8]> for Text<'_> {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn integers_have_one_spelling() {
        assert_eq!(parse_int(b"-9223372036854775808"), Some(i64::MIN));
        for text in ["", "-", "-0", "+1", "01", " 1", "1 ", "1.0", "9223372036854775808"] {
            assert_eq!(parse_int(text.as_bytes()), None, "{text:?}");
        }
    }

    #[test]
    fn doubles_are_read_as_in_redis() {
        for (text, value) in
            [("+.5", 0.5), ("-INF", f64::NEG_INFINITY), ("0x1.8p1", 3.0), ("0e9", 0.0)]
        {
            assert_eq!(parse_double(text.as_bytes()), Some(value), "{text:?}");
        }
        for text in ["", " 1", "1 ", "nan", "1e999", "1e-999", "0x", "1e"] {
            assert_eq!(parse_double(text.as_bytes()), None, "{text:?}");
        }
    }

    #[test]
    fn hexadecimal_doubles_are_rounded_once() {
        let long = format!("0x1{}p-80000", "0".repeat(20_000));
        for (text, value) in [
            ("0x0p99999999999", 0.0),
            ("-0X1.00000000000008000001P0", -1.0 - f64::EPSILON),
            ("0x1.00000000000008", 1.0),
            ("0x10p-1076", f64::from_bits(4)),
            (&long, 1.0),
        ] {
            assert_eq!(parse_double(text.as_bytes()), Some(value), "{text:.40}");
        }
        for text in
            ["0x0ep-9999", "0x1p-1075", "0x1p1024", "0x1p99999999999999999999", "0x1p", "0x."]
        {
            assert_eq!(parse_double(text.as_bytes()), None, "{text:?}");
        }
    }

    #[test]
    fn unsigned_integers_are_read_as_in_redis() {
        for (text, value) in [("+01", 1), (" \x0B7", 7), ("-0", 0), ("-01", u64::MAX)] {
            assert_eq!(parse_unsigned(text.as_bytes()), Some(value), "{text:?}");
        }
        for text in ["", " ", "-1", "-+1", "1 ", "18446744073709551616"] {
            assert_eq!(parse_unsigned(text.as_bytes()), None, "{text:?}");
        }
    }

    #[test]
    fn doubles_are_written_as_in_redis() {
        for text in [
            "3",
            "-0",
            "0.1",
            "-1.5",
            "0.000001",
            "1e-7",
            "1.2345e-5",
            "1e+30",
            "1.5e+300",
            "1.7350399930145879",
        ] {
            assert_eq!(&*Text::double(text.parse().unwrap()), text.as_bytes());
        }
    }

    proptest! {
        #[test]
        fn numbers_read_back(int: i64, shift in 0..64, double: f64) {
            let int = int >> shift;
            prop_assert_eq!(parse_int(&Text::int(int)), Some(int));
            prop_assert_eq!(parse_double(&Text::double(double)), Some(double));
        }
    }
}
