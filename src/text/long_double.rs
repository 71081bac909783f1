//! The 80-bit floats in which Redis adds on x86-64, in software, so every machine gets the same sum.

use std::ops::Neg;

use rustc_apfloat::Float;
use rustc_apfloat::ieee::X87DoubleExtended as Extended;

use super::decimal::{Decimal, EIGHT, eight_digits, shift_rounding_to_even};
use super::soft_float;

/// The longest text that Redis reads as a number. It also bounds the time that parsing takes.
const MAX_TEXT: usize = 5119;

const DECIMALS: usize = 17;

/// The stored exponent at which the significand counts ones.
const BIAS: i32 = 16_383 + 63;

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct LongDouble(Extended);

impl Neg for LongDouble {
    type Output = Self;

    fn neg(self) -> Self {
        Self(-self.0)
    }
}

impl LongDouble {
    pub const ZERO: Self = Self(Extended::ZERO);

    /// The largest that is finite.
    pub fn largest() -> Self {
        Self(Extended::largest())
    }

    /// Parses as C's `strtold` does, but refuses spaces, NaN and values out of range.
    pub fn parse(text: &[u8]) -> Option<Self> {
        Decimal::parse(text).map(Self::nearest_to).or_else(|| Self::parse_any(text))
    }

    /// One division gives at least 80 bits of the quotient, and tells whether more follow.
    fn nearest_to(Decimal { is_negative, digits, scale }: Decimal) -> Self {
        if digits == 0 {
            return Self(if is_negative { -Extended::ZERO } else { Extended::ZERO });
        }
        let shift = digits.leading_zeros() - 1;
        let dividend = digits << shift;
        let divisor = u128::from(5u64.pow(scale as u32));
        let quotient = dividend / divisor;
        let is_inexact = quotient * divisor != dividend;
        let excess = 64 - quotient.leading_zeros();
        let rounded = shift_rounding_to_even(quotient | u128::from(is_inexact), excess);
        let carry = (rounded >> 64) as u32;
        let exponent = BIAS + (excess + carry) as i32 - shift as i32 - scale as i32;
        let sign = u128::from(is_negative) << 79;
        Self(Extended::from_bits(sign | (exponent as u128) << 64 | rounded >> carry))
    }

    fn parse_any(text: &[u8]) -> Option<Self> {
        let text = str::from_utf8(text).ok().filter(|text| text.len() <= MAX_TEXT)?;
        let magnitude = match &*text.strip_prefix(['+', '-']).unwrap_or(text).to_ascii_lowercase() {
            "inf" | "infinity" => Extended::INFINITY,
            digits => soft_float::parse(digits)?,
        };
        Some(Self(if text.starts_with('-') { -magnitude } else { magnitude }))
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// The sum, if it is finite.
    pub fn checked_add(self, other: Self) -> Option<Self> {
        Some(Self((self.0 + other.0).value)).filter(|sum| sum.is_finite())
    }

    /// The magnitude as a significand and the power of two that multiplies it.
    fn parts(self) -> (u64, i32) {
        let bits = self.0.to_bits();
        (bits as u64, ((bits >> 64) as i32 & 0x7FFF).max(1) - BIAS)
    }

    /// A finite number to 17 decimals, without an exponent, trailing zeroes or a negative zero.
    pub fn text(self) -> Vec<u8> {
        const ONE: u64 = 10u64.pow(DECIMALS as u32);
        let (significand, power) = self.parts();
        let mut text = Vec::with_capacity(40);
        if self.0.is_negative() {
            text.push(b'-');
        }
        if power > 0 {
            write_shifted(&mut text, significand, power.unsigned_abs());
            return text;
        }
        let shift = power.unsigned_abs();
        let whole = significand.unbounded_shr(shift);
        let rest = significand - whole.unbounded_shl(shift);
        let fraction = shift_rounding_to_even(u128::from(rest) * u128::from(ONE), shift) as u64;
        let whole = whole + fraction / ONE;
        let fraction = fraction % ONE;
        if whole == 0 && fraction == 0 {
            text.clear();
        }
        text.extend_from_slice(itoa::Buffer::new().format(whole).as_bytes());
        if fraction > 0 {
            text.extend([b'.', b'0' + (fraction / EIGHT / EIGHT) as u8]);
            text.extend(eight_digits((fraction / EIGHT % EIGHT) as u32));
            text.extend(eight_digits((fraction % EIGHT) as u32));
            while text.pop_if(|digit| *digit == b'0').is_some() {}
        }
        text
    }
}

/// Writes every digit of `significand * 2^shift`.
#[cold]
fn write_shifted(text: &mut Vec<u8>, significand: u64, mut shift: u32) {
    const BASE: u64 = 1_000_000_000;
    let mut limbs = vec![significand % BASE, significand / BASE % BASE, significand / BASE / BASE];
    while shift > 0 {
        let step = shift.min(BASE.ilog2());
        let mut carry = 0;
        for limb in &mut limbs {
            let sum = (*limb << step) + carry;
            carry = sum / BASE;
            *limb = sum % BASE;
        }
        if carry > 0 {
            limbs.push(carry);
        }
        shift -= step;
    }
    text.extend(limbs.pop().unwrap_or(0).to_string().bytes());
    for limb in limbs.iter().rev() {
        text.extend(format!("{limb:09}").bytes());
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn sum(first: &str, second: &str) -> Option<String> {
        let [first, second] = [first, second].map(|text| LongDouble::parse(text.as_bytes()));
        String::from_utf8(first?.checked_add(second?)?.text()).ok()
    }

    #[test]
    fn sums_print_as_in_redis() {
        for (first, second, expected) in [
            ("0.1", "0.2", "0.3"),
            ("10.5", "5.0E3", "5010.5"),
            ("1000", "0.1", "1000.09999999999999998"),
            ("-1e-18", "-0", "0"),
            ("0x1.8p1", "+.5", "3.5"),
            ("0XA", "-1.", "9"),
            ("1e30", "0e99999999999", "1000000000000000000024696061952"),
            ("0x1p-18", "0", "0.00000381469726562"),
            ("1e-4950", "1", "1"),
        ] {
            assert_eq!(sum(first, second).as_deref(), Some(expected), "{first} + {second}");
        }
        assert_eq!(sum("1e4932", "0").map(|text| text.len()), Some(4933));
        assert_eq!(sum(&format!("0.{}1e5001", "0".repeat(5000)), "0").as_deref(), Some("1"));
    }

    #[test]
    fn refuses_what_redis_refuses() {
        let long = format!("0.{}", "1".repeat(MAX_TEXT));
        for text in [
            "",
            " 1",
            "1 ",
            "nan",
            ".",
            "--1",
            "1e",
            "1e+",
            "0x",
            "1\0",
            "1e4933",
            "1e-5000",
            "0x1p99999",
            &long,
        ] {
            assert!(LongDouble::parse(text.as_bytes()).is_none(), "{text:?}");
        }
        assert_eq!((sum("inf", "1"), sum("1e4932", "1e4932")), (None, None));
    }

    proptest! {
        #[test]
        fn a_plain_number_reads_as_any_other(text in "-?([0-9]{1,19}|9{19}|0)(\\.([0-9]{1,19}|9{19}|5))?") {
            let quick = Decimal::parse(text.as_bytes()).map(LongDouble::nearest_to);
            let slow = LongDouble::parse_any(text.as_bytes());
            prop_assert_eq!(quick.map(|it| it.0.to_bits()), slow.map(|it| it.0.to_bits()));
        }

        #[test]
        fn a_double_prints_as_the_standard_library_prints_it(significand in 1..1u64 << 53, power in -120..900) {
            let expected = format!("{:.17}", significand as f64 * 2f64.powi(power));
            let expected = expected.trim_end_matches('0').trim_end_matches('.');
            let printed = sum(&format!("{significand:#x}p{power}"), "0");
            prop_assert_eq!(printed.as_deref(), Some(expected));
        }

        #[test]
        fn what_it_prints_it_reads_back(text in "[-+]?(0x)?[0-9a-f]{0,25}\\.?[0-9]{0,25}([ep][-+]?[0-9]{0,5})?") {
            prop_assert!(sum(&text, "0").is_none_or(|printed| sum(&printed, "0").is_some()));
        }
    }
}
