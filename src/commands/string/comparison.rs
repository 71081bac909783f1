//! Comparing a string with another, or with the digest of another.

use xxhash_rust::xxh3::xxh3_64;

use crate::command_spec::CommandError;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Comparison {
    Equal,
    Unequal,
    DigestEqual,
    DigestUnequal,
}

impl Comparison {
    /// The comparison of an upper-case option.
    pub fn of_option(option: &[u8]) -> Option<Self> {
        match option {
            b"IFEQ" => Some(Self::Equal),
            b"IFNE" => Some(Self::Unequal),
            b"IFDEQ" => Some(Self::DigestEqual),
            b"IFDNE" => Some(Self::DigestUnequal),
            _ => None,
        }
    }

    pub fn is_negated(self) -> bool {
        matches!(self, Self::Unequal | Self::DigestUnequal)
    }

    pub fn holds(self, string: &[u8], other: &[u8]) -> Result<bool, CommandError> {
        let is_equal = match self {
            Self::Equal | Self::Unequal => string == other,
            _ if other.len() == DIGEST_LEN => digest(string).eq_ignore_ascii_case(other),
            _ => return Err(CommandError::Plain("must be exactly 16 hexadecimal characters")),
        };
        Ok(is_equal != self.is_negated())
    }
}

const DIGEST_LEN: usize = 16;

/// XXH3 in hexadecimal, which clients can compute too.
pub fn digest(string: &[u8]) -> [u8; DIGEST_LEN] {
    let mut digits = [0; DIGEST_LEN];
    hex::encode_to_slice(xxh3_64(string).to_be_bytes(), &mut digits).expect("two for each byte");
    digits
}
