//! A command's flags, group and ACL categories. In lower case, the names are Redis's.

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u64 {
        const WRITE = 1;
        const READONLY = 1 << 1;
        const DENYOOM = 1 << 2;
        const ADMIN = 1 << 3;
        const PUBSUB = 1 << 4;
        const NOSCRIPT = 1 << 5;
        const BLOCKING = 1 << 6;
        const LOADING = 1 << 7;
        const STALE = 1 << 8;
        const SKIP_MONITOR = 1 << 9;
        const SKIP_SLOWLOG = 1 << 10;
        const ASKING = 1 << 11;
        const FAST = 1 << 12;
        const NO_AUTH = 1 << 13;
        const NO_MANDATORY_KEYS = 1 << 14;
        const NO_ASYNC_LOADING = 1 << 15;
        const NO_MULTI = 1 << 16;
        const ALLOW_BUSY = 1 << 17;

        // `COMMAND` does not show the flags from here on.

        /// Not a write, but it may reach replicas.
        const MAY_REPLICATE = 1 << 20;
        /// Needs `enable-debug-command`.
        const PROTECTED = 1 << 21;
        /// Its second word chooses a subcommand.
        const CONTAINER = 1 << 22;
        /// Runs at once inside MULTI instead of being queued.
        const UNQUEUED = 1 << 23;
        /// Allowed on a RESP2 connection that has subscriptions.
        const SUBSCRIBED = 1 << 24;
        /// Runs other commands, which propagate and are tracked by themselves.
        const WRAPPER = 1 << 25;
        /// What a wrapper runs: the client's transaction, or the script or function in word 1.
        const RUNS_QUEUE = 1 << 26;
        const RUNS_SOURCE = 1 << 27;
        const RUNS_DIGEST = 1 << 28;
        const RUNS_FUNCTION = 1 << 29;
        /// Fails while the disk does, so that monitoring notices.
        const HEALTH_CHECK = 1 << 30;
        /// Not a write, but it is run from an AOF or a master, since later writes depend on it.
        const REPLAYED = 1 << 31;
        /// Changes no data, but a master may send it to its replica.
        const FROM_MASTER = 1 << 32;
        /// A replica may send it to its master.
        const FROM_REPLICA = 1 << 33;
        /// Word 1 is the database of the commands that follow.
        const SELECTS_DB = 1 << 34;
        /// Sends keys to another server.
        const MOVES_KEYS = 1 << 35;
        /// Sets a state of the connection that lasts for the next command.
        const AFFECTS_NEXT = 1 << 36;
        const STOPS_SERVER = 1 << 37;
        /// Waits for replicas or the disk to confirm writes.
        const AWAITS_ACKS = 1 << 38;
        /// Word 1 is a channel.
        const PUBLISHES = 1 << 39;
        /// Every argument is a channel, or a pattern of channels.
        const JOINS_CHANNELS = 1 << 40;
        const JOINS_PATTERNS = 1 << 41;
        /// A Sentinel serves it too, and those of its subcommands that lack `NO_SENTINEL`.
        const SENTINEL = 1 << 42;
        const NO_SENTINEL = 1 << 43;
    }

    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Categories: u32 {
        const KEYSPACE = 1;
        const READ = 1 << 1;
        const WRITE = 1 << 2;
        const SET = 1 << 3;
        const SORTEDSET = 1 << 4;
        const LIST = 1 << 5;
        const HASH = 1 << 6;
        const STRING = 1 << 7;
        const BITMAP = 1 << 8;
        const HYPERLOGLOG = 1 << 9;
        const GEO = 1 << 10;
        const STREAM = 1 << 11;
        const PUBSUB = 1 << 12;
        const ADMIN = 1 << 13;
        const FAST = 1 << 14;
        const SLOW = 1 << 15;
        const BLOCKING = 1 << 16;
        const DANGEROUS = 1 << 17;
        const CONNECTION = 1 << 18;
        const TRANSACTION = 1 << 19;
        const SCRIPTING = 1 << 20;
    }
}

impl Flags {
    /// The flags that `COMMAND` shows.
    pub const PUBLIC: Self = Self::from_bits_truncate(Self::MAY_REPLICATE.bits() - 1);

    pub(super) fn categories(self) -> Categories {
        let speed = if self.contains(Self::FAST) { Categories::FAST } else { Categories::SLOW };
        // What a wrapper reads is checked as the commands that it runs.
        let read =
            if self.contains(Self::WRAPPER) { Categories::empty() } else { Categories::READ };
        [
            (Self::WRITE, Categories::WRITE),
            (Self::READONLY, read),
            (Self::ADMIN, Categories::ADMIN | Categories::DANGEROUS),
            (Self::PUBSUB, Categories::PUBSUB),
            (Self::BLOCKING, Categories::BLOCKING),
        ]
        .into_iter()
        .filter(|(flag, _)| self.contains(*flag))
        .fold(speed, |all, (_, categories)| all | categories)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum CommandGroup {
    Generic,
    String,
    List,
    Set,
    SortedSet,
    Hash,
    Stream,
    Bitmap,
    HyperLogLog,
    Geo,
    PubSub,
    Transactions,
    Scripting,
    Connection,
    Server,
    Cluster,
    Sentinel,
}

impl CommandGroup {
    pub fn name(self) -> &'static str {
        self.row().0
    }

    pub(super) fn category(self) -> Categories {
        self.row().1
    }

    fn row(self) -> (&'static str, Categories) {
        match self {
            Self::Generic => ("generic", Categories::KEYSPACE),
            Self::String => ("string", Categories::STRING),
            Self::List => ("list", Categories::LIST),
            Self::Set => ("set", Categories::SET),
            Self::SortedSet => ("sorted-set", Categories::SORTEDSET),
            Self::Hash => ("hash", Categories::HASH),
            Self::Stream => ("stream", Categories::STREAM),
            Self::Bitmap => ("bitmap", Categories::BITMAP),
            Self::HyperLogLog => ("hyperloglog", Categories::HYPERLOGLOG),
            Self::Geo => ("geo", Categories::GEO),
            Self::PubSub => ("pubsub", Categories::empty()),
            Self::Transactions => ("transactions", Categories::TRANSACTION),
            Self::Scripting => ("scripting", Categories::SCRIPTING),
            Self::Connection => ("connection", Categories::CONNECTION),
            Self::Server => ("server", Categories::empty()),
            Self::Cluster => ("cluster", Categories::empty()),
            Self::Sentinel => ("sentinel", Categories::empty()),
        }
    }
}
