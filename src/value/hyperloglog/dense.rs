//! The dense encoding: six bits to a register, lowest bits first.

use super::{REGISTERS, Registers};
use crate::sys::vector::Vectors;

pub const LEN: usize = REGISTERS * 6 / 8;

/// Raises a register to `rank`, and tells whether it was lower.
#[inline]
pub fn raise(body: &mut [u8], index: usize, rank: u8) -> bool {
    let three = &mut body.as_chunks_mut::<3>().0[index / 4];
    let shift = index % 4 * 6;
    let four = u32::from_le_bytes([three[0], three[1], three[2], 0]);
    let rise = u32::from(rank).saturating_sub(four >> shift & 63);
    // Not writing leaves the page shared with a child that is saving.
    if rise > 0 {
        three.copy_from_slice(&(four + (rise << shift)).to_le_bytes()[..3]);
    }
    rise > 0
}

pub fn pack(body: &mut [u8], registers: &Registers) {
    Vectors::best().pack_sextets(body.as_chunks_mut().0, registers.0.as_chunks().0);
}
