//! Short cuts between numbers and decimal text, for the plain numbers that most data holds.
//!
//! Each is exact where it gives an answer. The general methods deal with the rest.

/// Ten to the power of the index. Up to here, a double holds it exactly.
pub const POWERS_OF_TEN: [u128; 23] = {
    let mut powers = [1; 23];
    let mut index = 1;
    while index < powers.len() {
        powers[index] = powers[index - 1] * 10;
        index += 1;
    }
    powers
};

/// A number that is written as digits, with at most a minus sign and a point.
pub struct Decimal {
    pub is_negative: bool,
    /// The number without its point.
    pub digits: u128,
    /// How many of the digits follow the point.
    pub scale: usize,
}

impl Decimal {
    /// Nothing, if the text has another form or more than 19 digits on either side of the point.
    #[inline]
    pub fn parse(text: &[u8]) -> Option<Self> {
        let unsigned = text.strip_prefix(b"-");
        let (whole, rest) = take_digits(unsigned.unwrap_or(text))?;
        let (fraction, scale) = match rest {
            [] => (0, 0),
            [b'.', decimals @ ..] => match take_digits(decimals)? {
                (fraction, []) => (fraction, decimals.len()),
                _ => return None,
            },
            _ => return None,
        };
        let digits = u128::from(whole) * POWERS_OF_TEN[scale] + u128::from(fraction);
        Some(Self { is_negative: unsigned.is_some(), digits, scale })
    }

    /// The nearest double, if one division gives it: both of its operands must be exact.
    #[inline]
    pub fn to_double(&self) -> Option<f64> {
        if self.digits >= 1 << f64::MANTISSA_DIGITS {
            return None;
        }
        let magnitude = self.digits as i64 as f64 / POWERS_OF_TEN[self.scale] as u64 as f64;
        Some(if self.is_negative { -magnitude } else { magnitude })
    }
}

/// The value of the one to nineteen digits that `text` starts with, and the rest of it.
#[inline(always)]
fn take_digits(text: &[u8]) -> Option<(u64, &[u8])> {
    let mut value = 0u64;
    let mut len = 0;
    while let Some(digit @ b'0'..=b'9') = text.get(len) {
        value = value.wrapping_mul(10).wrapping_add(u64::from(digit - b'0'));
        len += 1;
    }
    (1..20).contains(&len).then(|| (value, &text[len..]))
}

/// Dividing by this splits off eight digits.
pub const EIGHT: u64 = 100_000_000;

/// The eight digits of a number below [`EIGHT`], with leading zeroes. Each step halves all groups
/// of digits at once, by multiplying instead of dividing.
#[inline(always)]
pub fn eight_digits(number: u32) -> [u8; 8] {
    debug_assert!(u64::from(number) < EIGHT);
    let fours = u64::from(number / 10_000) | u64::from(number % 10_000) << 32;
    let high = (fours * 10_486) >> 20 & 0x7F_0000_007F;
    let twos = high | (fours - high * 100) << 16;
    let high = (twos * 103) >> 10 & 0x000F_000F_000F_000F;
    let ones = high | (twos - high * 10) << 8;
    (ones | u64::from_ne_bytes([b'0'; 8])).to_le_bytes()
}

/// The magnitude of `number` times ten to the power of `scale`, rounded to the nearest integer as
/// C's `printf` does. Nothing, if that cannot be worked out in 128 bits.
#[inline]
pub fn scaled(number: f64, scale: usize) -> Option<u64> {
    const HIDDEN: u64 = 1 << 52;
    let bits = number.abs().to_bits();
    if bits == 0 {
        return Some(0);
    }
    let shift = 1075u32.checked_sub((bits >> 52) as u32).filter(|&shift| shift < 127)?;
    let product = u128::from(bits % HIDDEN + HIDDEN) * POWERS_OF_TEN[..22].get(scale)?;
    shift_rounding_to_even(product, shift).try_into().ok()
}

/// Divides a number below 2^127 by `2^shift`.
#[inline]
pub fn shift_rounding_to_even(number: u128, shift: u32) -> u128 {
    match shift {
        0 => number,
        127.. => 0,
        _ => (number + (1 << (shift - 1)) - 1 + (number >> shift & 1)) >> shift,
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_plain_number_reads_as_the_standard_library_reads_it(text in "-?[0-9]{0,21}\\.?[0-9]{0,21}e?") {
            if let Some(number) = Decimal::parse(text.as_bytes()).and_then(|it| it.to_double()) {
                prop_assert_eq!(text.parse().map(f64::to_bits), Ok(number.to_bits()));
            }
        }

        #[test]
        fn a_short_number_takes_the_short_cut(text in "-?[0-9]{1,8}(\\.[0-9]{1,7})?") {
            let number = Decimal::parse(text.as_bytes()).and_then(|it| it.to_double());
            prop_assert_eq!(number.map(f64::to_bits), text.parse().map(f64::to_bits).ok());
        }
    }

    #[test]
    fn every_group_of_four_digits_is_spelled_in_both_halves() {
        for number in (0..10_000).map(|group| group * 10_000 + 9_999 - group) {
            assert_eq!(eight_digits(number), format!("{number:08}").as_bytes());
        }
    }
}
