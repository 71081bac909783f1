//! Checks, on the running processor, that the encodings agree and the estimates are close.

use rand::Rng as _;

use super::{HyperLogLog, REGISTERS, Registers, dense, empty};
use crate::collections::Rng;
use crate::sys::vector::Vectors;

const ROUNDS: usize = 8;
const ELEMENTS: u64 = 1_000_000;

/// An estimate may be off by this many standard errors.
const TOLERANCE: f64 = 5.0;

/// Describes the first failure.
pub fn self_test(rng: &mut Rng) -> Result<(), String> {
    (0..ROUNDS).try_for_each(|_| check_registers(rng))?;
    check_estimates()
}

/// Writing registers one by one must match what every set of vector instructions does.
fn check_registers(rng: &mut Rng) -> Result<(), String> {
    let mut ranks = Registers::default();
    let mut body = vec![0; dense::LEN];
    for (index, rank) in ranks.0.iter_mut().enumerate() {
        *rank = rng.random_range(0..64);
        dense::raise(&mut body, index, *rank);
    }
    for vectors in Vectors::available() {
        let mut unpacked = Registers::default();
        let mut packed = vec![0; dense::LEN];
        vectors.raise_to_sextets(unpacked.0.as_chunks_mut().0, body.as_chunks().0);
        vectors.pack_sextets(packed.as_chunks_mut().0, ranks.0.as_chunks().0);
        if unpacked.0 != ranks.0 || packed != body {
            return Err(format!("registers do not read back with {vectors:?}"));
        }
    }
    Ok(())
}

/// The elements are fixed, so a correct server never fails by bad luck.
fn check_estimates() -> Result<(), String> {
    const SPARSE_LIMIT: usize = 4000;
    let mut first = empty();
    let mut second = empty();
    let mut growing = HyperLogLog(&mut first);
    let mut dense = HyperLogLog(&mut second);
    let damaged = |_| "a sparse HyperLogLog became corrupt";
    dense.make_dense().map_err(damaged)?;
    let mut checkpoint = 1;
    for added in 1..=ELEMENTS {
        for log in [&mut growing, &mut dense] {
            log.add([&added.to_le_bytes()[..]].into_iter(), SPARSE_LIMIT).map_err(damaged)?;
        }
        if added < checkpoint {
            continue;
        }
        checkpoint *= 10;
        let count = dense.view().count().map_err(damaged)?;
        if growing.view().count() != Ok(count) || growing.view().is_dense() != (added > 1000) {
            return Err(format!("the sparse encoding is wrong after {added} elements"));
        }
        let allowed = TOLERANCE * 1.04 / (REGISTERS as f64).sqrt() * added as f64;
        if count.abs_diff(added as i64) as f64 > allowed.ceil() {
            return Err(format!("{added} elements are estimated as {count}"));
        }
    }
    Ok(())
}
