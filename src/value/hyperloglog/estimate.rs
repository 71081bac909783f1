//! Otmar Ertl's improved estimator, which needs no bias tables and no switch for small counts.
//!
//! The order of the floating-point operations decides the last bit, and so now and then the count.

use std::f64::consts::LN_2;

use super::{INDEX_BITS, REGISTERS};

/// The rank of a hash that has no bit set outside its index.
const TOP_RANK: usize = (u64::BITS - INDEX_BITS + 1) as usize;

/// `histogram` says how many registers hold each value.
pub fn cardinality(histogram: &[usize; 64]) -> i64 {
    let all = REGISTERS as f64;
    let saturated = all * tau(1.0 - histogram[TOP_RANK] as f64 / all);
    let weight = histogram[1..TOP_RANK].iter().rfold(saturated, |sum, &n| (sum + n as f64) / 2.0);
    let estimate = 0.5 / LN_2 * all * all / (weight + all * sigma(histogram[0] as f64 / all));
    // Only registers written by hand get this far; Redis answers them with the lowest integer.
    if estimate < i64::MAX as f64 { estimate.round() as i64 } else { i64::MIN }
}

/// The correction for the share `x` of registers that are empty: x + Σ x^(2^k) · 2^(k-1).
fn sigma(x: f64) -> f64 {
    if x == 1.0 {
        return f64::INFINITY;
    }
    let mut power = x;
    limit_of_sum(x, |k| {
        power *= power;
        power * 2f64.powi(k - 1)
    })
}

/// The correction for the share `1 - x` that are full: (1 - x - Σ (1 - x^(2^-k))² · 2^-k) / 3.
fn tau(x: f64) -> f64 {
    if x == 0.0 {
        return 0.0;
    }
    let mut root = x;
    let sum = limit_of_sum(1.0 - x, |k| {
        root = root.sqrt();
        -(1.0 - root).powi(2) * 2f64.powi(-k)
    });
    sum / 3.0
}

/// Adds terms 1, 2 and so on, until one no longer makes a difference.
fn limit_of_sum(mut sum: f64, term: impl FnMut(i32) -> f64) -> f64 {
    for term in (1..).map(term) {
        if sum + term == sum {
            break;
        }
        sum += term;
    }
    sum
}
