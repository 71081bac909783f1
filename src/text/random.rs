//! Random identifiers and passwords.

use rand::{TryRngCore, rngs::OsRng};

/// `digits` hexadecimal digits from the system's secure random source.
pub fn hex(digits: usize) -> String {
    let mut bytes = vec![0; digits];
    OsRng.try_fill_bytes(&mut bytes).expect("the system has a source of randomness");
    bytes.iter().map(|byte| char::from(b"0123456789abcdef"[usize::from(byte % 16)])).collect()
}
