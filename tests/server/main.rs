//! The first tier: Larder from outside, with nothing but its own binary.

#[path = "../support/mod.rs"]
mod support;

mod aof;
mod blocking;
mod cluster;
mod command;
mod config;
mod endurance;
mod gates;
mod launch;
mod layout;
mod memory;
mod metrics;
mod network;
mod propagation;
mod rdb;
mod reference;
mod replication;
mod scripting;
mod security;
mod sentinel;
mod storage;
mod strangers;
mod streams;
mod threads;
mod tracking;
mod transcripts;
