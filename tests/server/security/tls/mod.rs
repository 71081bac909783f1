//! TLS: certificates, their renewal, and the ways in which a stream can end.

mod certificates;
mod crossing;
mod endings;
mod renewal;
