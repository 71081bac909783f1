//! The rules behind `durable-replicas`, without I/O: which writes are safe, and who may succeed a
//! master. Replication, Sentinel and the cluster carry them out.
//!
//! A master announces a [`Roster`] in its stream: the servers that count, itself among them, and
//! the number N. A write is confirmed once N + 1 of them have it. A successor needs the promise of
//! all but N of them to confirm nothing more for an earlier [`Term`], and must have all that those
//! have confirmed. The two groups always share a server, so the old master can confirm nothing
//! new, and the successor has everything.
//!
//! - A server is one run of a process. One that restarts is a stranger, unless it is a master whose
//!   files are known to be whole.
//! - A roster changes by way of a joint one, under which both the old and the new servers confirm.
//! - If too few of the old servers are left for that, the master makes a claim. It takes effect once
//!   the electors consent, after which they elect no server that has not heard of it.

mod election;
mod lead;
mod member;
mod message;
mod roster;
#[cfg(test)]
pub mod simulation;

pub use self::election::{Doubt, Testimony};
pub use self::lead::{Follower, Review, Status};
pub use self::member::{Greeting, Member, Memory, Trust};
pub use self::message::Message;
pub use self::roster::{Id, Malformed, Mark, Roster, Stamp, Term};
