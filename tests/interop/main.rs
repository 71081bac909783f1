//! The second tier: Larder beside real servers, tools and clients. `tests/interop/run` installs
//! them and runs it.

#[path = "../support/mod.rs"]
mod support;

mod aof;
mod applications;
mod cluster;
mod coverage;
mod crossing;
mod differential;
mod doubles;
mod durable;
mod effects;
mod field_effects;
mod monitoring;
mod network;
mod peers;
mod rdb;
mod replication;
mod sentinel;
mod tables;
mod tools;
mod transcripts;
