//! Six-bit numbers, 32 at a time: to and from bytes, and counted.
#![allow(unsafe_code)]

use std::arch::x86_64::*;
use std::mem::transmute;

/// In a shuffle, this index gives a zero byte.
const Z: u8 = 0x80;

/// The values that [`histogram`] counts with vectors.
const WINDOW: usize = 12;

/// Each turns two values of the window into a one, in the low and in the high half of a byte.
const PAIR_TABLES: [[u8; 32]; WINDOW / 2] = {
    let mut tables = [[0; 32]; WINDOW / 2];
    let mut value = 0;
    while value < WINDOW {
        tables[value / 2][value] = 1 << (value % 2 * 4);
        tables[value / 2][value + 16] = 1 << (value % 2 * 4);
        value += 1;
    }
    tables
};

#[target_feature(enable = "avx2")]
pub fn raise_to_sextets(highest: &mut [[u8; 32]], packed: &[[u8; 24]]) {
    // The halves hold bytes 0 to 15 and 8 to 23. Each three go to a 32-bit lane of their own.
    #[rustfmt::skip]
    let spread = vector([
        0, 1, 2, Z, 3, 4, 5, Z, 6, 7, 8, Z, 9, 10, 11, Z,
        4, 5, 6, Z, 7, 8, 9, Z, 10, 11, 12, Z, 13, 14, 15, Z,
    ]);
    for (highest, packed) in highest.iter_mut().zip(packed) {
        // SAFETY: each load reads 16 of the 24 bytes, and needs no alignment.
        let halves =
            unsafe { _mm256_loadu2_m128i(packed[8..].as_ptr().cast(), packed.as_ptr().cast()) };
        let lanes = _mm256_shuffle_epi8(halves, spread);
        let byte = |shifted, mask| _mm256_and_si256(shifted, _mm256_set1_epi32(mask));
        let low = _mm256_or_si256(byte(lanes, 63), byte(_mm256_slli_epi32::<2>(lanes), 63 << 8));
        let high = _mm256_or_si256(
            byte(_mm256_slli_epi32::<4>(lanes), 63 << 16),
            byte(_mm256_slli_epi32::<6>(lanes), 63 << 24),
        );
        *highest = bytes(_mm256_max_epu8(vector(*highest), _mm256_or_si256(low, high)));
    }
}

#[target_feature(enable = "avx2")]
pub fn pack_sextets(packed: &mut [[u8; 24]], numbers: &[[u8; 32]]) {
    #[rustfmt::skip]
    let gather = vector([
        0, 1, 2, 4, 5, 6, 8, 9, 10, 12, 13, 14, Z, Z, Z, Z,
        0, 1, 2, 4, 5, 6, 8, 9, 10, 12, 13, 14, Z, Z, Z, Z,
    ]);
    let join_halves = _mm256_setr_epi32(0, 1, 2, 4, 5, 6, 3, 7);
    for (packed, numbers) in packed.iter_mut().zip(numbers) {
        // Multiplying and adding neighbours joins two numbers into 12 bits, then four into 24.
        let twos = _mm256_maddubs_epi16(vector(*numbers), _mm256_set1_epi16(64 << 8 | 1));
        let fours = _mm256_madd_epi16(twos, _mm256_set1_epi32(4096 << 16 | 1));
        let joined = _mm256_permutevar8x32_epi32(_mm256_shuffle_epi8(fours, gather), join_halves);
        packed.copy_from_slice(&bytes(joined)[..24]);
    }
}

/// Counts the values in a window above the lowest with vectors, and the few others one by one.
#[target_feature(enable = "avx2")]
pub fn histogram(numbers: &[[u8; 32]]) -> [usize; 64] {
    let mut lowest = _mm256_set1_epi8(63);
    for block in numbers {
        lowest = _mm256_min_epu8(lowest, vector(*block));
    }
    let lowest = bytes(lowest).into_iter().fold((64 - WINDOW) as u8, u8::min);
    let mut counts = [0; 64];
    let mut sums = [_mm256_setzero_si256(); WINDOW];
    // A lane counts two values, each in half a byte, so it must see fewer than 16.
    for part in numbers.chunks(15) {
        let mut pairs = [_mm256_setzero_si256(); WINDOW / 2];
        for block in part {
            let offsets = _mm256_sub_epi8(vector(*block), _mm256_set1_epi8(lowest as i8));
            let is_beyond = _mm256_cmpgt_epi8(offsets, _mm256_set1_epi8(WINDOW as i8 - 1));
            let indexes = _mm256_or_si256(offsets, is_beyond);
            for (pair, table) in pairs.iter_mut().zip(PAIR_TABLES) {
                *pair = _mm256_add_epi8(*pair, _mm256_shuffle_epi8(vector(table), indexes));
            }
            let mut beyond = _mm256_movemask_epi8(is_beyond) as u32;
            while beyond != 0 {
                counts[usize::from(block[beyond.trailing_zeros() as usize] % 64)] += 1;
                beyond &= beyond - 1;
            }
        }
        let halves = pairs.into_iter().flat_map(|pair| [pair, _mm256_srli_epi16::<4>(pair)]);
        for (sum, half) in sums.iter_mut().zip(halves) {
            let half = _mm256_and_si256(half, _mm256_set1_epi8(15));
            *sum = _mm256_add_epi64(*sum, _mm256_sad_epu8(half, _mm256_setzero_si256()));
        }
    }
    for (count, sum) in counts[lowest.into()..].iter_mut().zip(sums) {
        *count += bytes(sum).as_chunks().0.iter().copied().map(usize::from_ne_bytes).sum::<usize>();
    }
    counts
}

#[inline(always)]
fn vector(bytes: [u8; 32]) -> __m256i {
    // SAFETY: both types are 32 bytes, and any bits are valid for either.
    unsafe { transmute(bytes) }
}

#[inline(always)]
fn bytes(vector: __m256i) -> [u8; 32] {
    // SAFETY: as in `vector`.
    unsafe { transmute(vector) }
}
