//! Correctly rounded parsing of the floats that the standard library does not read: hexadecimal
//! ones, and those wider than a double.

use rustc_apfloat::{Float, Round, Status};

/// A stated exponent is capped here, further out than the digits of any text can make up for.
const MAX_STATED_EXPONENT: i64 = 1 << 48;

/// Beyond the range of every format, and within what the library reads.
const MAX_EXPONENT: i64 = 20_000;

/// An unsigned, finite number in lower case, unless it overflows or underflows to zero. The caller
/// bounds the length of a decimal one, which takes more than linear time.
pub fn parse<F: Float>(text: &str) -> Option<F> {
    // A digit moves a hexadecimal number's exponent, which counts bits, by four.
    let (prefix, radix, mark, per_digit) =
        if text.starts_with("0x") { ("0x", 16, 'p', 4) } else { ("", 10, 'e', 1) };
    let text = &text[prefix.len()..];
    let (mantissa, exponent) = text.split_once(mark).unwrap_or((text, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits = [whole, fraction].concat();
    let exponent = parse_exponent(exponent)?;
    if digits.is_empty() || !digits.chars().all(|digit| digit.is_digit(radix)) {
        return None;
    }
    let Some((first, rest)) = digits.trim_start_matches('0').split_at_checked(1) else {
        return Some(F::ZERO);
    };
    // The library caps the exponents that it reads, so the point goes behind the first digit.
    let exponent = exponent + (rest.len() as i64 - fraction.len() as i64) * per_digit;
    let exponent = exponent.clamp(-MAX_EXPONENT, MAX_EXPONENT);
    let plain = format!("{prefix}{first}.{rest}0{mark}{exponent}");
    let parsed = F::from_str_r(&plain, Round::NearestTiesToEven).ok()?;
    (!parsed.status.contains(Status::OVERFLOW) && parsed.value.is_finite_non_zero())
        .then_some(parsed.value)
}

fn parse_exponent(text: &str) -> Option<i64> {
    let digits = text.strip_prefix(['+', '-']).unwrap_or(text);
    if digits.is_empty() {
        return None;
    }
    let magnitude = digits.chars().try_fold(0, |sum: i64, digit| {
        Some((sum * 10 + i64::from(digit.to_digit(10)?)).min(MAX_STATED_EXPONENT))
    })?;
    Some(if text.starts_with('-') { -magnitude } else { magnitude })
}
