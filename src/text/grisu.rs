//! The decimal digits of a double, by Loitsch's Grisu2.
//!
//! They always read back as the same double, but about one in a thousand is longer than it need be.
//! Redis prints with this method, so a better one would give other replies.

/// A number as `significand * 2^exponent`, with the significand's top bit set.
#[derive(Clone, Copy)]
struct Power {
    significand: u64,
    exponent: i32,
}

const FIRST_POWER: i32 = -348;
const POWER_STEP: i32 = 8;

/// Every eighth power of ten, which is enough to bring any double near to 1.
const POWERS: [Power; 87] = {
    let mut powers = [power_of_ten(0); 87];
    let mut index = 0;
    while index < powers.len() {
        powers[index] = power_of_ten(FIRST_POWER + POWER_STEP * index as i32);
        index += 1;
    }
    powers
};

/// Works with 60 spare bits, so that the result is rounded correctly.
const fn power_of_ten(mut power: i32) -> Power {
    let mut wide = 1u128 << 123;
    let mut exponent = -123;
    while power != 0 {
        wide = if power > 0 { wide * 10 } else { (wide << 4) / 10 };
        let excess = 4 - wide.leading_zeros();
        exponent += excess as i32 - if power > 0 { 0 } else { 4 };
        wide >>= excess;
        power -= power.signum();
    }
    Power { significand: ((wide + (1 << 59)) >> 60) as u64, exponent: exponent + 60 }
}

/// The digits, and the power of ten, whose product reads back as the positive, finite `number`.
pub fn digits(number: f64) -> (u64, i32) {
    const HIDDEN: u64 = 1 << 52;
    let (fraction, exponent) = match (number.to_bits() % HIDDEN, (number.to_bits() >> 52) as i32) {
        (fraction, 0) => (fraction, -1074),
        (fraction, biased) => (fraction + HIDDEN, biased - 1075),
    };
    let zeroes = fraction.leading_zeros();
    let middle = fraction << zeroes;
    let half_gap = 1 << (zeroes - 1);
    let exponent = exponent - zeroes as i32;
    let gap_below = if fraction == HIDDEN { half_gap / 2 } else { half_gap };

    // The first power that leaves at most 60 bits behind the point.
    // A step is about 26.6 bits, so the estimate is that power or one just before it.
    let estimate = ((-124 - exponent - POWERS[0].exponent) / 27) as usize;
    let is_too_small = |power: &&Power| exponent + power.exponent + 64 < -60;
    let index = estimate + POWERS[estimate..].iter().take_while(is_too_small).count();
    let power = POWERS[index];
    let scale =
        |value: u64| ((u128::from(value) * u128::from(power.significand) + (1 << 63)) >> 64) as u64;
    let low = scale(middle - gap_below) + 1;
    let high = scale(middle + half_gap) - 1;
    let point = -(exponent + power.exponent + 64) as u32;
    let (digits, shift) = roundest(high, high - low, high - scale(middle), point);
    (digits, shift - FIRST_POWER - POWER_STEP * index as i32)
}

/// Of the shortest decimals between `high - width` and `high`, the one nearest to `high - ideal`.
/// All three arguments have `point` fractional bits.
fn roundest(high: u64, mut width: u64, mut ideal: u64, point: u32) -> (u64, i32) {
    let mut unit = 1u64 << point;
    let mut digits = high >> point;
    let mut rest = high & (unit - 1);
    let mut power = 0;
    if rest <= width {
        while rest + digits % 10 * unit <= width {
            rest += digits % 10 * unit;
            digits /= 10;
            unit *= 10;
            power += 1;
        }
    } else {
        while power == 0 || rest >= width {
            rest *= 10;
            width *= 10;
            ideal *= 10;
            digits = digits * 10 + (rest >> point);
            rest &= unit - 1;
            power -= 1;
        }
    }
    while rest < ideal && width - rest >= unit && ideal - rest > unit / 2 {
        digits -= 1;
        rest += unit;
    }
    (digits, power)
}
