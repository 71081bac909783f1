//! The directives, a topic to a file, each with the types that only it needs.

pub mod cluster;
pub mod debugging;
pub mod encoding;
pub mod foreign;
pub mod general;
pub mod memory;
pub mod monitoring;
pub mod network;
pub mod persistence;
pub mod replication;
pub mod scripting;
pub mod security;
pub mod tls;
