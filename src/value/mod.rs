//! The six types of value, each with the encodings it switches between as it grows.

mod entry;
pub mod hash;
pub mod hyperloglog;
pub mod list;
pub mod set;
pub mod sorted_set;
pub mod stream;
pub mod string;

pub use self::entry::Entry;
pub use self::hash::Hash;
pub use self::list::List;
pub use self::set::Set;
pub use self::sorted_set::SortedSet;
pub use self::stream::Stream;
pub use self::string::{SharedBytes, Str};

use crate::collections::deadlines::NEVER;
use crate::collections::dict::DictStats;
use crate::collections::estimate_total;
use crate::sys::clock::Millis;

/// What the keyspace needs to know about any value.
pub trait Stored {
    /// The name that `OBJECT ENCODING` shows.
    fn encoding(&self) -> &'static str;

    /// Whether it is a collection without elements, whose key must be deleted.
    fn is_empty_collection(&self) -> bool;

    /// Roughly how many allocations dropping it frees.
    fn allocations(&self) -> usize;

    /// Heap bytes held, estimated from up to `samples` elements.
    fn footprint(&self, samples: usize) -> usize;

    /// Defragments the part of a large value at `cursor` by moving it to fresh memory, and returns
    /// the next cursor. A pass starts and ends at 0.
    fn rewrite_some(&mut self, _cursor: u64) -> u64 {
        0
    }

    /// The statistics of its dict, if it has one.
    fn dict_stats(&self) -> Option<DictStats> {
        None
    }

    /// Does [`Dict::rehash`](crate::collections::dict::Dict::rehash) on its table, if it has one.
    fn rehash(&mut self, _buckets: usize) {}

    /// Whether it has a table, and that is in a long resize.
    fn is_in_long_resize(&self) -> bool {
        false
    }

    /// No part of the value expires before this.
    fn next_due(&self) -> Millis {
        NEVER
    }

    /// Starts loading what a command on `element` will read. It is called twice, with
    /// `Depth::Near` and a little later with `Depth::Far`.
    fn prefetch(&self, _element: Option<&[u8]>, _depth: Depth) {}
}

/// How many pointers away from a value the memory to prefetch lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Depth {
    Near,
    Far,
}

/// A type that a command can expect a key to hold.
pub trait Typed: Default + Into<Value> {
    /// What readers see: the type itself, or for a string its bytes.
    type View: ?Sized;

    fn view(entry: &Entry) -> Option<&Self::View>;
    fn of(value: &mut Value) -> Option<&mut Self>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    String,
    List,
    Set,
    SortedSet,
    Hash,
    Stream,
}

impl Kind {
    pub const ALL: [Self; 6] =
        [Self::String, Self::List, Self::Set, Self::SortedSet, Self::Hash, Self::Stream];

    /// The name that `TYPE` shows.
    pub fn name(self) -> &'static str {
        match self {
            Self::String => "string",
            Self::List => "list",
            Self::Set => "set",
            Self::SortedSet => "zset",
            Self::Hash => "hash",
            Self::Stream => "stream",
        }
    }
}

/// Declares [`Value`], [`View`] and their conversions, for a string and each of these types.
macro_rules! values {
    ($($type:ident),*) => {
        #[derive(Clone)]
        pub enum Value {
            String(Str),
            $($type($type),)*
        }

        /// The value of an [`Entry`], borrowed.
        #[derive(Clone, Copy)]
        pub enum View<'a> {
            String(&'a [u8]),
            $($type(&'a $type),)*
        }

        impl Value {
            #[inline]
            pub fn view(&self) -> View<'_> {
                match self {
                    Self::String(string) => View::String(string),
                    $(Self::$type(value) => View::$type(value),)*
                }
            }

            #[inline]
            pub fn stored(&self) -> &dyn Stored {
                match self {
                    Self::String(string) => string,
                    $(Self::$type(value) => value,)*
                }
            }

            pub fn stored_mut(&mut self) -> &mut dyn Stored {
                match self {
                    Self::String(string) => string,
                    $(Self::$type(value) => value,)*
                }
            }
        }

        impl View<'_> {
            #[inline]
            pub fn kind(self) -> Kind {
                match self {
                    Self::String(_) => Kind::String,
                    $(Self::$type(_) => Kind::$type,)*
                }
            }
        }

        $(
            impl From<$type> for Value {
                fn from(value: $type) -> Self {
                    Self::$type(value)
                }
            }

            impl Typed for $type {
                type View = Self;

                #[inline]
                fn view(entry: &Entry) -> Option<&Self> {
                    if let Value::$type(value) = entry.value()? { Some(value) } else { None }
                }

                #[inline]
                fn of(value: &mut Value) -> Option<&mut Self> {
                    if let Value::$type(value) = value { Some(value) } else { None }
                }
            }
        )*
    };
}

values!(List, Set, SortedSet, Hash, Stream);

// A value sits inside its key's allocation. This holds while each collection is two words.
const _: () = assert!(size_of::<Value>() == 24);
