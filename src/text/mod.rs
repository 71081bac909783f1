//! Byte strings as Redis reads and writes them: numbers, quoted words and glob patterns.

pub mod decimal;
pub mod glob;
mod grisu;
pub mod long_double;
pub mod number;
pub mod printf;
pub mod random;
mod soft_float;
pub mod words;
