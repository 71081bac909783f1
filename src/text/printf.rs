//! Doubles as C's `printf` writes them, except that NaN is spelled `NaN`.

use std::io::Write;

use super::decimal::{self, POWERS_OF_TEN};

/// Appends `number` as `%.<decimals>f` does.
pub fn fixed(out: &mut Vec<u8>, number: f64, decimals: usize) {
    match decimal::scaled(number, decimals) {
        Some(digits) => {
            write_sign(out, number);
            with_point(out, digits, decimals);
        }
        None => _ = write!(out, "{number:.decimals$}"),
    }
}

/// Appends `number` as `%.<precision>g` does. The precision is from 1 to 17.
pub fn general(out: &mut Vec<u8>, number: f64, precision: usize) {
    let whole = number.abs() as u64;
    if whole as f64 == number.abs() && u128::from(whole) < POWERS_OF_TEN[precision] {
        write_sign(out, number);
        return with_point(out, whole, 0);
    }
    let Some((mut digits, mut decimals)) = significant_digits(number, precision) else {
        return general_slowly(out, number, precision);
    };
    for step in [8, 4, 4, 2, 1, 1] {
        let divisor = POWERS_OF_TEN[step] as u64;
        if decimals >= step && digits % divisor == 0 {
            digits /= divisor;
            decimals -= step;
        }
    }
    write_sign(out, number);
    with_point(out, digits, decimals);
}

/// Appends `digits`, the last `decimals` of which follow a point.
pub fn with_point(out: &mut Vec<u8>, digits: u64, decimals: usize) {
    let mut buffer = itoa::Buffer::new();
    let digits = buffer.format(digits).as_bytes();
    let (whole, fraction) = digits.split_at(digits.len().saturating_sub(decimals));
    out.extend_from_slice(if whole.is_empty() { b"0" } else { whole });
    if decimals > 0 {
        out.push(b'.');
        out.resize(out.len() + decimals - fraction.len(), b'0');
        out.extend_from_slice(fraction);
    }
}

fn write_sign(out: &mut Vec<u8>, number: f64) {
    if number.is_sign_negative() {
        out.push(b'-');
    }
}

/// The number rounded to `precision` digits, and how many of them are decimals. Nothing, if `%g`
/// might write it with an exponent.
fn significant_digits(number: f64, precision: usize) -> Option<(u64, usize)> {
    // 1233 / 4096 is a little less than the logarithm of 2. This is the exponent, or one less.
    let binary_exponent = (number.abs().to_bits() >> 52) as i32 - 1023;
    let exponent = (binary_exponent * 1233) >> 12;
    (exponent..=exponent + 1).filter(|&exponent| exponent >= -4).find_map(|exponent| {
        let decimals = usize::try_from(precision as i32 - 1 - exponent).ok()?;
        let digits = decimal::scaled(number, decimals)?;
        // A number that rounds up to the lower bound may have more to show with one more decimal.
        let is_exact = number.abs() >= 1e-4 && u128::from(digits) >= POWERS_OF_TEN[precision - 1];
        (is_exact && u128::from(digits) < POWERS_OF_TEN[precision]).then_some((digits, decimals))
    })
}

#[cold]
fn general_slowly(out: &mut Vec<u8>, number: f64, precision: usize) {
    fn trimmed(text: &str) -> &str {
        if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.') } else { text }
    }
    let scientific = format!("{number:.*e}", precision - 1);
    let Some((mantissa, exponent)) = scientific.split_once('e') else {
        return out.extend(scientific.bytes());
    };
    let exponent: i32 = exponent.parse().unwrap_or(0);
    if (-4..precision as i32).contains(&exponent) {
        let decimals = (precision as i32 - 1 - exponent) as usize;
        out.extend(trimmed(&format!("{number:.decimals$}")).bytes());
    } else {
        let _ = write!(out, "{}e{exponent:+03}", trimmed(mantissa));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Numbers of every size near 1, with ties and neighbours of powers of ten among them.
    fn numbers() -> impl Strategy<Value = f64> {
        prop_oneof![
            (-1.0..1.0f64, -8..20).prop_map(|(digits, power)| digits * 10f64.powi(power)),
            (-9999..9999, 0..12)
                .prop_map(|(digits, shift)| f64::from(digits) / f64::from(1 << shift)),
            (-8..20, -3..3i64).prop_map(|(power, steps)| {
                f64::from_bits(10f64.powi(power).to_bits().wrapping_add_signed(steps))
            }),
        ]
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(20_000))]

        #[test]
        fn short_cuts_agree_with_the_standard_library(number in numbers(), precision in 1..=17usize) {
            let mut quick = Vec::new();
            let mut slow = Vec::new();
            general(&mut quick, number, precision);
            general_slowly(&mut slow, number, precision);
            fixed(&mut quick, number, precision - 1);
            write!(slow, "{number:.*}", precision - 1).unwrap();
            prop_assert_eq!(String::from_utf8(quick), String::from_utf8(slow));
        }
    }
}
