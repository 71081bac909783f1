//! The data commands: a family to a file or folder, each declared beside its handler.
//!
//! A handler parses, checks, changes and replies, in that order. It sees the selected database and
//! the reply buffer, and nothing of clients, files or replicas.

mod bitmap;
mod deadline;
mod geo;
mod hash;
mod hyperloglog;
mod key;
mod limit;
mod list;
mod multi_pop;
mod ranks;
mod reply;
mod sample;
mod scan;
mod set;
mod sort;
mod sorted_set;
mod stream;
mod string;
pub mod timeout;

pub use self::timeout::{deadline_in_millis, deadline_in_seconds};
use crate::blocking::Wait;
use crate::collections::Rng;
use crate::command_spec::{Args, CommandError, Spec};
use crate::config::Config;
use crate::keyspace::Keys;
use crate::resp::Reply;
use crate::value::SharedBytes;

/// All that a data command can see and change.
pub struct Ctx<'a> {
    pub keys: Keys<'a>,
    pub out: Reply<'a>,
    pub config: &'a Config,
    pub rng: &'a mut Rng,
    /// False inside a transaction or a script, where a wait ends at once with a null array.
    pub may_block: bool,
    /// Whether the user may read keys that the command does not name.
    pub may_read_any_key: bool,
}

impl Ctx<'_> {
    /// How far an offset may reach into a string. A master or an AOF may go as far as Redis's
    /// default, whatever the limit here is.
    fn longest_string(&self) -> usize {
        const REDIS_DEFAULT: usize = 512 << 20;
        let floor = if self.keys.is_replaying() { REDIS_DEFAULT } else { 0 };
        self.config.network.proto_max_bulk_len.max(floor)
    }
}

pub enum Flow {
    Done,
    /// Nothing was changed or replied; the command is to run again later.
    Block(Box<Wait>),
    /// The reply is this bulk string, which the engine sends without copying it if it can.
    Bulk(SharedBytes),
}

impl From<Wait> for Flow {
    fn from(wait: Wait) -> Self {
        Self::Block(Box::new(wait))
    }
}

/// A handler's result. After an error, whatever it had already replied is discarded.
pub type Outcome = Result<Flow, CommandError>;

pub type DataHandler = fn(&mut Ctx<'_>, Args<'_>) -> Outcome;

pub struct Command {
    pub spec: Spec,
    pub handler: DataHandler,
}

const fn data(spec: Spec, handler: DataHandler) -> Command {
    Command { spec, handler }
}

/// The tip for a reply that depends on chance, on the clock or on how a value is laid out.
const VARYING: &str = "nondeterministic_output";

/// The tip for a reply whose items may come in any order.
const UNORDERED: &str = "nondeterministic_output_order";

/// The tables of one family's files.
type Family = &'static [&'static [Command]];

pub fn all() -> impl Iterator<Item = &'static Command> {
    const FAMILIES: &[Family] = &[
        bitmap::FAMILY,
        geo::FAMILY,
        hash::FAMILY,
        hyperloglog::FAMILY,
        key::FAMILY,
        list::FAMILY,
        set::FAMILY,
        sort::FAMILY,
        sorted_set::FAMILY,
        stream::FAMILY,
        string::FAMILY,
    ];
    FAMILIES.iter().copied().flatten().copied().flatten()
}
