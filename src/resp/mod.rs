//! The wire protocol: requests in, replies out.

mod answer;
mod argv;
mod reply;
mod request;

pub use answer::{Answer, BadAnswer};
pub use argv::{Argv, Span, Words};
pub use reply::{Mark, Protocol, Reply};
pub use request::{Batch, Limits, Progress, ProtocolError};
