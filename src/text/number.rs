//! Numbers to and from text, with Redis's rules.

use std::ops::Deref;

use super::grisu;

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

/// Parses a double as C's `strtod` does, but refuses spaces, NaN and values out of range.
pub fn parse_double(text: &[u8]) -> Option<f64> {
    let text = str::from_utf8(text).ok()?;
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
    let (value, digits) = match unsigned.strip_prefix("0x").or_else(|| unsigned.strip_prefix("0X"))
    {
        Some(hex) => {
            let sign = if text.starts_with('-') { -1.0 } else { 1.0 };
            (sign * parse_hexadecimal(hex)?, hex.split(['p', 'P']).next()?)
        }
        None => (text.parse::<f64>().ok()?, unsigned),
    };
    let overflowed = value.is_infinite() && !unsigned.starts_with(['i', 'I']);
    let underflowed = value == 0.0
        && digits.bytes().take_while(|byte| !matches!(byte, b'e' | b'E')).any(|byte| byte > b'0');
    (!value.is_nan() && !overflowed && !underflowed).then_some(value)
}

fn parse_hexadecimal(text: &str) -> Option<f64> {
    let (digits, exponent) = text.split_once(['p', 'P']).unwrap_or((text, "0"));
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let mut digits = whole.chars().chain(fraction.chars()).peekable();
    digits.peek()?;
    let mantissa =
        digits.try_fold(0.0, |sum, digit| Some(sum * 16.0 + f64::from(digit.to_digit(16)?)))?;
    Some(mantissa * (f64::from(exponent.parse::<i32>().ok()?) - 4.0 * fraction.len() as f64).exp2())
}

/// A string that is either borrowed or a number spelled out on the stack.
#[derive(Clone, Copy, Debug)]
pub enum Text<'a> {
    Borrowed(&'a [u8]),
    Spelled { bytes: [u8; 30], len: u8 },
}

impl Text<'_> {
    #[inline]
    pub fn int(number: impl itoa::Integer) -> Self {
        Self::concat(&[itoa::Buffer::new().format(number).as_bytes()])
    }

    /// Text that reads back as `number`, with the digits and layout that Redis gives it.
    pub fn double(number: f64) -> Self {
        const EXACT: f64 = (i64::MAX / 2) as f64;
        match number {
            f64::INFINITY => Self::Borrowed(b"inf"),
            f64::NEG_INFINITY => Self::Borrowed(b"-inf"),
            0.0 if number.is_sign_negative() => Self::Borrowed(b"-0"),
            _ if number.abs() <= EXACT && (number as i64) as f64 == number => {
                Self::int(number as i64)
            }
            _ if number.is_nan() => Self::Borrowed(b"nan"),
            _ => Self::fractional(number),
        }
    }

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
        let (mut bytes, mut len) = ([0; 30], 0);
        for part in parts {
            bytes[len..len + part.len()].copy_from_slice(part);
            len += part.len();
        }
        Self::Spelled { bytes, len: len as u8 }
    }
}

impl Deref for Text<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Borrowed(bytes) => bytes,
            Self::Spelled { bytes, len } => &bytes[..usize::from(*len)],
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
        fn numbers_read_back(int: i64, double: f64) {
            prop_assert_eq!(parse_int(&Text::int(int)), Some(int));
            prop_assert_eq!(parse_double(&Text::double(double)), Some(double));
        }
    }
}
