//! The `Set` type.

use super::Stored;
use crate::collections::listpack::Listpack;

#[derive(Clone, Default)]
pub struct Set(Listpack);

impl Stored for Set {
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
