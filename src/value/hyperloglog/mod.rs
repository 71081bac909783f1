//! HyperLogLog: estimates how many distinct elements were added, with a standard error of 0.81%.
//!
//! One is an ordinary string, byte for byte as Redis writes it: `HYLL`, an encoding byte, three
//! unused ones, the cached count (little-endian; stale if its top bit is set), then the registers,
//! dense or sparse. A client can store any bytes there, so nothing here trusts them.

mod dense;
mod estimate;
mod hash;
mod selftest;
mod sparse;

pub use self::selftest::self_test;
pub use self::sparse::Run;
use super::Str;
use crate::sys::vector::Vectors;

const INDEX_BITS: u32 = 14;
const REGISTERS: usize = 1 << INDEX_BITS;

const HEADER: usize = 16;
const ENCODING: usize = 4;
const CACHE: usize = 8;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;

/// Sparse runs that do not add up to the number of registers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Damaged;

/// The registers, a byte each.
pub struct Registers([u8; REGISTERS]);

impl Default for Registers {
    fn default() -> Self {
        Self([0; REGISTERS])
    }
}

impl Registers {
    pub fn values(&self) -> &[u8] {
        &self.0
    }

    pub fn add(&mut self, element: &[u8]) {
        let (index, rank) = hash::observe(element);
        self.0[index] = self.0[index].max(rank);
    }

    /// Merges `other` into these registers.
    pub fn absorb(&mut self, other: HyperLogLog<&[u8]>) -> Result<(), Damaged> {
        let body = &other.0[HEADER..];
        if other.is_dense() {
            Vectors::best().raise_to_sextets(self.0.as_chunks_mut().0, body.as_chunks().0);
            return Ok(());
        }
        sparse::for_each_run(body, |first, Run { value, len, .. }| {
            if value > 0 {
                self.0[first..first + len].iter_mut().for_each(|old| *old = value.max(*old));
            }
        })
    }

    pub fn count(&self) -> i64 {
        estimate::cardinality(&Vectors::best().histogram(self.0.as_chunks().0))
    }
}

/// A string whose header has been checked: borrowed to read, or a `&mut Str` to change.
#[derive(Clone, Copy)]
pub struct HyperLogLog<S>(S);

/// The string of a HyperLogLog without elements.
pub fn empty() -> Str {
    [b"HYLL", &[SPARSE][..], &[0; HEADER - ENCODING - 1], &sparse::ALL_ZERO].concat().into()
}

impl<'a> HyperLogLog<&'a [u8]> {
    pub fn read(bytes: &'a [u8]) -> Option<Self> {
        match bytes.split_at_checked(HEADER)? {
            ([b'H', b'Y', b'L', b'L', SPARSE, ..], _) => Some(Self(bytes)),
            ([b'H', b'Y', b'L', b'L', DENSE, ..], body) if body.len() == dense::LEN => {
                Some(Self(bytes))
            }
            _ => None,
        }
    }

    pub fn is_dense(self) -> bool {
        self.0[ENCODING] == DENSE
    }

    pub fn cached_count(self) -> Option<i64> {
        Some(i64::from_le_bytes(*self.0[CACHE..].first_chunk()?)).filter(|&count| count >= 0)
    }

    /// Estimates from the registers, whatever is cached.
    pub fn count(self) -> Result<i64, Damaged> {
        if self.is_dense() {
            let mut registers = Registers::default();
            return registers.absorb(self).map(|()| registers.count());
        }
        let mut histogram = [0; 64];
        sparse::for_each_run(&self.0[HEADER..], |_, run| {
            histogram[usize::from(run.value)] += run.len
        })?;
        Ok(estimate::cardinality(&histogram))
    }

    /// The runs, if it is sparse.
    pub fn runs(self) -> Option<impl Iterator<Item = Run> + use<'a>> {
        (!self.is_dense()).then(|| sparse::runs(&self.0[HEADER..]))
    }
}

impl<'a> HyperLogLog<&'a mut Str> {
    pub fn edit(string: &'a mut Str) -> Option<Self> {
        HyperLogLog::read(string)?;
        Some(Self(string))
    }

    pub fn view(&self) -> HyperLogLog<&[u8]> {
        HyperLogLog(self.0)
    }

    /// Adds elements and tells how many changed a register; after an error, none has. The string
    /// turns dense when it would grow past `sparse_limit` bytes.
    pub fn add<'e>(
        &mut self,
        mut elements: impl ExactSizeIterator<Item = &'e [u8]>,
        sparse_limit: usize,
    ) -> Result<usize, Damaged> {
        let backup = (elements.len() > 1 && !self.view().is_dense()).then(|| self.0.clone());
        let changed = elements.try_fold(0, |changed, element| {
            let (index, rank) = hash::observe(element);
            Ok(changed + usize::from(self.raise(index, rank, sparse_limit)?))
        });
        match (changed, backup) {
            (Ok(1..), _) => self.forget_count(),
            (Err(Damaged), Some(backup)) => *self.0 = backup,
            _ => {}
        }
        changed
    }

    /// Replaces the registers with `union`, which must already include them.
    pub fn become_union(&mut self, union: &Registers, sparse_limit: usize) -> Result<(), Damaged> {
        let mut own = Registers::default();
        if !self.view().is_dense() {
            own.absorb(self.view())?;
        }
        let blocks = union.0.as_chunks::<64>().0.iter().zip(own.0.as_chunks::<64>().0);
        let changed = blocks.enumerate().filter(|(_, (new, old))| new != old);
        let indexes = changed.flat_map(|(block, _)| 64 * block..64 * (block + 1));
        let mut raised = indexes.filter(|&index| union.0[index] > own.0[index]);
        while !self.view().is_dense()
            && let Some(index) = raised.next()
        {
            self.raise(index, union.0[index], sparse_limit)?;
        }
        if self.view().is_dense() {
            dense::pack(&mut self.0[HEADER..], union);
        }
        self.forget_count();
        Ok(())
    }

    /// Converts to the dense encoding, and tells whether it was sparse.
    pub fn make_dense(&mut self) -> Result<bool, Damaged> {
        if self.view().is_dense() {
            return Ok(false);
        }
        let mut registers = Registers::default();
        let mut bytes = vec![0; HEADER + dense::LEN];
        registers.absorb(self.view())?;
        bytes[..HEADER].copy_from_slice(&self.0[..HEADER]);
        bytes[ENCODING] = DENSE;
        dense::pack(&mut bytes[HEADER..], &registers);
        *self.0 = bytes.into();
        Ok(true)
    }

    pub fn cache_count(&mut self, count: i64) {
        self.0[CACHE..HEADER].copy_from_slice(&count.to_le_bytes());
    }

    pub fn forget_count(&mut self) {
        self.0[HEADER - 1] |= 0x80;
    }

    /// Raises a register to `rank`, and tells whether it was lower.
    #[inline]
    fn raise(&mut self, index: usize, rank: u8, sparse_limit: usize) -> Result<bool, Damaged> {
        if !self.view().is_dense() {
            if let Some(changed) = sparse::raise(self.0, index, rank, sparse_limit)? {
                return Ok(changed);
            }
            self.make_dense()?;
        }
        Ok(dense::raise(&mut self.0[HEADER..], index, rank))
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn registers(string: &Str) -> Result<Vec<u8>, Damaged> {
        let mut registers = Registers::default();
        registers.absorb(HyperLogLog::read(string).unwrap()).map(|()| registers.0.to_vec())
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(48))]

        #[test]
        fn keeps_the_highest_rank_of_each_register(
            steps in vec((prop_oneof![0..80usize, 0..REGISTERS], prop_oneof![200 => 1..4u8, 1 => 1..52u8]), 0..400),
            limit in 0..1000usize,
        ) {
            let mut string = empty();
            let mut model = vec![0; REGISTERS];
            for (index, rank) in steps {
                let changed = HyperLogLog(&mut string).raise(index, rank, limit);
                prop_assert_eq!(changed, Ok(rank > model[index]));
                model[index] = model[index].max(rank);
            }
            prop_assert_eq!(registers(&string), Ok(model));
        }

        #[test]
        fn adding_to_arbitrary_runs_succeeds_or_changes_nothing(body: Vec<u8>, elements: Vec<[u8; 2]>) {
            let before = Str::from([&empty()[..HEADER], &body].concat());
            let mut string = before.clone();
            match HyperLogLog(&mut string).add(elements.iter().map(|element| &element[..]), 60) {
                Ok(changed) => prop_assert_eq!(changed == 0, string == before),
                Err(Damaged) => prop_assert_eq!((registers(&before), string), (Err(Damaged), before)),
            }
        }
    }
}
