//! The versions of the format, and what each type byte means in them.

use crate::config::sections::persistence::RdbFormat;

/// The bytes that come between values.
pub mod opcode {
    /// Redis only: field names that hashes share.
    pub const HASH_TEMPLATE: u8 = 242;
    /// Valkey only: the slots that a node is importing.
    pub const SLOT_IMPORT: u8 = 243;
    /// Redis only: a module's data about the next key.
    pub const KEY_METADATA: u8 = 243;
    pub const SLOT_INFO: u8 = 244;
    pub const FUNCTION: u8 = 245;
    pub const FUNCTION_PRERELEASE: u8 = 246;
    pub const MODULE_AUX: u8 = 247;
    pub const IDLE: u8 = 248;
    pub const FREQUENCY: u8 = 249;
    pub const AUX: u8 = 250;
    pub const RESIZE_DB: u8 = 251;
    pub const EXPIRE_MILLIS: u8 = 252;
    pub const EXPIRE_SECONDS: u8 = 253;
    pub const SELECT_DB: u8 = 254;
    pub const END: u8 = 255;
}

/// The bytes that say how a value is laid out.
pub mod layout {
    pub const STRING: u8 = 0;
    pub const LIST: u8 = 1;
    pub const SET: u8 = 2;
    pub const SORTED_SET_TEXT: u8 = 3;
    pub const HASH: u8 = 4;
    pub const SORTED_SET: u8 = 5;
    pub const MODULE_PRERELEASE: u8 = 6;
    pub const MODULE: u8 = 7;
    pub const HASH_ZIPMAP: u8 = 9;
    pub const LIST_ZIPLIST: u8 = 10;
    pub const SET_INTSET: u8 = 11;
    pub const SORTED_SET_ZIPLIST: u8 = 12;
    pub const HASH_ZIPLIST: u8 = 13;
    pub const LIST_OF_ZIPLISTS: u8 = 14;
    pub const STREAM_1: u8 = 15;
    pub const HASH_LISTPACK: u8 = 16;
    pub const SORTED_SET_LISTPACK: u8 = 17;
    pub const LIST_OF_LISTPACKS: u8 = 18;
    pub const STREAM_2: u8 = 19;
    pub const SET_LISTPACK: u8 = 20;
    pub const STREAM_3: u8 = 21;

    // From here on the dialects differ.
    pub const VALKEY_HASH_TTL: u8 = 22;
    pub const HASH_TTL_PRERELEASE: u8 = 22;
    pub const HASH_LISTPACK_TTL_PRERELEASE: u8 = 23;
    pub const HASH_TTL: u8 = 24;
    pub const HASH_LISTPACK_TTL: u8 = 25;
    pub const STREAM_4: u8 = 26;
    pub const STREAM_5: u8 = 27;
    pub const ARRAY: u8 = 28;
    pub const TEMPLATE_LISTPACK: u8 = 29;
    pub const TEMPLATE_LISTPACK_REFERENCE: u8 = 30;
    pub const TEMPLATE_STRINGS: u8 = 31;
    pub const TEMPLATE_STRINGS_REFERENCE: u8 = 32;

    /// The kinds of node in `LIST_OF_LISTPACKS`.
    pub const NODE_PLAIN: u64 = 1;
    pub const NODE_PACKED: u64 = 2;
}

/// The first byte of a length that does not fit in 14 bits, or of a string in a special form.
pub mod prefix {
    pub const LENGTH_32: u8 = 0x80;
    pub const LENGTH_64: u8 = 0x81;
    pub const INT_8: u8 = 0xC0;
    pub const INT_16: u8 = 0xC1;
    pub const INT_32: u8 = 0xC2;
    pub const LZF: u8 = 0xC3;
}

pub const HEADER_LEN: usize = 9;

/// Whether bytes start as a snapshot does, in either dialect.
pub fn is_rdb(start: &[u8]) -> bool {
    start.starts_with(b"REDIS") || start.starts_with(b"VALKEY")
}

/// Valkey's own versions start at 80, so the number also tells the dialect.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(pub u16);

impl Version {
    pub const FIRST_WITH_CHECKSUM: Self = Self(5);
    pub const REDIS_7_0: Self = Self(10);
    pub const REDIS_7_2: Self = Self(11);
    pub const REDIS_7_4: Self = Self(12);
    pub const REDIS_8_6: Self = Self(13);
    pub const REDIS_8_8: Self = Self(14);
    pub const REDIS_8_10: Self = Self(15);
    pub const VALKEY_9: Self = Self(80);

    /// The version to write. Only `auto` asks which one the data `needs`.
    pub fn chosen(format: RdbFormat, needs: impl FnOnce() -> Option<Self>) -> Self {
        match format {
            RdbFormat::Auto => needs().unwrap_or(Self::REDIS_7_2),
            RdbFormat::Redis72 => Self::REDIS_7_2,
            RdbFormat::Redis70 => Self::REDIS_7_0,
            RdbFormat::Redis74 => Self::REDIS_7_4,
            RdbFormat::Valkey9 => Self::VALKEY_9,
        }
    }

    pub fn from_header(header: &[u8; HEADER_LEN]) -> Option<Self> {
        let digits = header.strip_prefix(b"REDIS").or(header.strip_prefix(b"VALKEY"))?;
        let version = Self(str::from_utf8(digits).ok()?.parse().ok()?);
        (version.header().as_bytes() == header).then_some(version)
    }

    pub fn header(self) -> String {
        if self.is_valkey() {
            format!("VALKEY{:03}", self.0)
        } else {
            format!("REDIS{:04}", self.0)
        }
    }

    pub fn is_valkey(self) -> bool {
        self >= Self::VALKEY_9
    }

    pub fn is_readable(self) -> bool {
        (Self(1)..=Self::REDIS_8_10).contains(&self) || self == Self::VALKEY_9
    }
}

/// The name of a module's data type, which its id spells in nine digits of base 64.
pub fn module_name(id: u64) -> String {
    const DIGITS: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
    (0..9).map(|digit| char::from(DIGITS[(id >> (58 - 6 * digit)) as usize % 64])).collect()
}

/// Redis's CRC-64, of bytes that come in pieces.
pub struct Checksum(crc_fast::Digest);

impl Checksum {
    pub fn new() -> Self {
        Self(crc_fast::Digest::new(crc_fast::CrcAlgorithm::Crc64Redis))
    }

    pub fn of(bytes: &[u8]) -> u64 {
        crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Redis, bytes)
    }

    pub fn add(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    pub fn value(&self) -> u64 {
        self.0.finalize()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_checksum_is_the_jones_crc() {
        assert_eq!(Checksum::of(b"123456789"), 0xE9C6_D914_C4B8_D9CA);
    }

    #[test]
    fn the_header_tells_the_dialect() {
        assert_eq!(Version::from_header(b"REDIS0011"), Some(Version::REDIS_7_2));
        assert_eq!(Version::from_header(b"VALKEY080"), Some(Version::VALKEY_9));
        for header in [b"VALKEY011", b"REDIS0080", b"REDIS+011", b"RUDIS0011"] {
            assert_eq!(Version::from_header(header), None);
        }
    }
}
