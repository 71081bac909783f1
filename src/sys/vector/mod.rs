//! Loops over many bytes, run with the widest vector instructions that the processor has.
//!
//! Most kernels are written once, portably, and compiled again for each instruction set. Those
//! that a compiler cannot vectorize by itself have a second version in `avx2`.
#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(test)]
mod tests;

/// An instruction set that this processor is known to have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Vectors(Level);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Level {
    /// What every processor of the architecture has: SSE2 or NEON.
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "x86_64")]
    Avx512,
}

impl Vectors {
    /// Every usable set, the widest first.
    #[inline]
    pub fn available() -> impl Iterator<Item = Self> {
        #[cfg(target_arch = "x86_64")]
        let wide = {
            use std::arch::is_x86_feature_detected as has;
            let avx2 = has!("avx2") && has!("popcnt");
            // Asking for VPOPCNTDQ leaves out the first generation, which slows down for AVX-512.
            let avx512 = avx2 && has!("avx512bw") && has!("avx512vl") && has!("avx512vpopcntdq");
            [avx512.then_some(Level::Avx512), avx2.then_some(Level::Avx2)].into_iter().flatten()
        };
        #[cfg(not(target_arch = "x86_64"))]
        let wide = std::iter::empty();
        wide.chain([Level::Portable]).map(Self)
    }

    #[inline]
    pub fn best() -> Self {
        Self::available().next().unwrap_or(Self(Level::Portable))
    }

    pub fn count_ones(self, bytes: &[u8]) -> u64 {
        let (words, rest) = bytes.as_chunks();
        let ones = |word: &[u8; 8]| u64::from(u64::from_ne_bytes(*word).count_ones());
        self.run(
            #[inline(always)]
            || {
                let mut total = rest.iter().map(|byte| u64::from(byte.count_ones())).sum();
                for word in words {
                    total += ones(word);
                }
                total
            },
        )
    }

    /// The index of the first byte that is not `filler`.
    pub fn find_other(self, bytes: &[u8], filler: u8) -> Option<usize> {
        let skipped = self.run(
            #[inline(always)]
            || {
                let mut skipped = 0;
                for block in bytes.as_chunks::<256>().0 {
                    if block.iter().fold(0, |all, byte| all | byte ^ filler) != 0 {
                        break;
                    }
                    skipped += block.len();
                }
                skipped
            },
        );
        bytes[skipped..].iter().position(|&byte| byte != filler).map(|index| skipped + index)
    }

    /// Replaces each byte of `target` with `merge` of it and its partner in `source`, as far as
    /// both reach.
    #[inline]
    pub fn combine(self, target: &mut [u8], source: &[u8], merge: impl Fn(u8, u8) -> u8) {
        self.run(
            #[inline(always)]
            || {
                for (target, &source) in target.iter_mut().zip(source) {
                    *target = merge(*target, source);
                }
            },
        );
    }

    /// How often each value occurs among `numbers`, which are below 64. It is fastest if nearly all
    /// are close to the lowest.
    pub fn histogram(self, numbers: &[[u8; 32]]) -> [usize; 64] {
        #[cfg(target_arch = "x86_64")]
        if self.0 != Level::Portable {
            // SAFETY: `available` found AVX2 for both of the other levels.
            return unsafe { avx2::histogram(numbers) };
        }
        // With several tables, a count need not wait for the one before it.
        let mut tables = [[0; 64]; 4];
        for four in numbers.as_flattened().as_chunks::<4>().0 {
            for (table, &number) in tables.iter_mut().zip(four) {
                table[usize::from(number % 64)] += 1;
            }
        }
        std::array::from_fn(|value| tables.iter().map(|table| table[value]).sum())
    }

    /// Raises each byte of `highest` to the six-bit number at its index in `packed`, which holds
    /// four to every three bytes, lowest bits first.
    pub fn raise_to_sextets(self, highest: &mut [[u8; 32]], packed: &[[u8; 24]]) {
        #[cfg(target_arch = "x86_64")]
        if self.0 != Level::Portable {
            // SAFETY: `available` found AVX2 for both of the other levels.
            return unsafe { avx2::raise_to_sextets(highest, packed) };
        }
        let fours = highest.as_flattened_mut().as_chunks_mut::<4>().0.iter_mut();
        for (four, &[a, b, c]) in fours.zip(packed.as_flattened().as_chunks().0) {
            let numbers = [a, a >> 6 | b << 2, b >> 4 | c << 4, c >> 2];
            for (old, new) in four.iter_mut().zip(numbers) {
                *old = (new & 63).max(*old);
            }
        }
    }

    /// Packs `numbers`, which are below 64, as [`Self::raise_to_sextets`] reads them.
    pub fn pack_sextets(self, packed: &mut [[u8; 24]], numbers: &[[u8; 32]]) {
        #[cfg(target_arch = "x86_64")]
        if self.0 != Level::Portable {
            // SAFETY: `available` found AVX2 for both of the other levels.
            return unsafe { avx2::pack_sextets(packed, numbers) };
        }
        let threes = packed.as_flattened_mut().as_chunks_mut().0.iter_mut();
        for (three, &[a, b, c, d]) in threes.zip(numbers.as_flattened().as_chunks().0) {
            *three = [a | b << 6, b >> 2 | c << 4, c >> 4 | d << 2];
        }
    }

    /// Runs `kernel`, which must be inlined to benefit, as compiled for this instruction set.
    #[inline(always)]
    fn run<T>(self, kernel: impl FnOnce() -> T) -> T {
        match self.0 {
            Level::Portable => kernel(),
            // SAFETY: `available` found these features.
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => unsafe { with_avx2(kernel) },
            // SAFETY: `available` found these features.
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => unsafe { with_avx512(kernel) },
        }
    }
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2,popcnt")]
fn with_avx2<T>(kernel: impl FnOnce() -> T) -> T {
    kernel()
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2,popcnt,avx512bw,avx512vl,avx512vpopcntdq")]
fn with_avx512<T>(kernel: impl FnOnce() -> T) -> T {
    kernel()
}
