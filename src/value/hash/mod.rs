//! The `Hash` type.

use super::Stored;
use crate::collections::listpack::Listpack;

#[derive(Clone, Default)]
pub struct Hash(Listpack);

impl Stored for Hash {
    fn encoding(&self) -> &'static str {
        "listpack"
    }

    fn is_spent(&self) -> bool {
        self.0.is_empty()
    }

    fn allocations(&self) -> usize {
        1
    }

    fn footprint(&self, _samples: usize) -> usize {
        self.0.footprint()
    }
}
