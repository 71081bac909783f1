//! Configuration files: reading them, and writing the running configuration back.

mod dialect;
mod encoding;
mod include;
mod loader;
mod mistake;
mod rewrite;
#[cfg(test)]
mod tests;

pub use self::encoding::decode;
pub use self::loader::Loader;
pub use self::rewrite::{Defaults, OwnedLines, rewrite};
