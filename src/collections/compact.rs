//! An intset or a listpack, in the two words that one of them takes.
//!
//! Their first four bytes tell them apart: an intset's width is 2, 4 or 8, and a listpack's size
//! is 7 when it is empty and at least 9 otherwise.
#![allow(unsafe_code)]

use std::ptr;

use super::intset::Intset;
use super::listpack::Listpack;

#[derive(Clone)]
pub struct Compact(Box<[u8]>);

pub enum Either<I, L> {
    Intset(I),
    Listpack(L),
}

impl Compact {
    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    #[inline]
    pub fn get(&self) -> Either<&Intset, &Listpack> {
        let bytes = ptr::from_ref(&self.0);
        // SAFETY: both types are transparent wrappers of a `Box<[u8]>`.
        unsafe {
            if self.is_intset() {
                Either::Intset(&*bytes.cast())
            } else {
                Either::Listpack(&*bytes.cast())
            }
        }
    }

    #[inline]
    pub fn get_mut(&mut self) -> Either<&mut Intset, &mut Listpack> {
        let is_intset = self.is_intset();
        let bytes = ptr::from_mut(&mut self.0);
        // SAFETY: as in `get`.
        unsafe {
            if is_intset {
                Either::Intset(&mut *bytes.cast())
            } else {
                Either::Listpack(&mut *bytes.cast())
            }
        }
    }

    #[inline]
    fn is_intset(&self) -> bool {
        matches!(*self.0, [2 | 4 | 8, 0, 0, 0, ..])
    }
}

impl From<Intset> for Compact {
    fn from(intset: Intset) -> Self {
        let compact = Self(intset.into_bytes());
        debug_assert!(compact.is_intset());
        compact
    }
}

impl From<Listpack> for Compact {
    fn from(listpack: Listpack) -> Self {
        let compact = Self(listpack.into_bytes());
        debug_assert!(!compact.is_intset());
        compact
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gives_back_what_it_was_given() {
        for len in 0..300 {
            let listpack: Listpack = (0..len).collect();
            let compact = Compact::from(listpack.clone());
            assert!(matches!(compact.get(), Either::Listpack(held) if *held == listpack));
        }
        for numbers in [vec![], vec![1], vec![1 << 20], vec![1 << 40]] {
            let mut intset = Intset::from_numbers(numbers);
            let mut compact = Compact::from(intset.clone());
            assert!(matches!(compact.get_mut(), Either::Intset(held) if held == &mut intset));
        }
    }
}
