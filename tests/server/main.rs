//! The first tier: Larder from outside, with nothing but its own binary.

#[path = "../support/mod.rs"]
mod support;

mod aof;
mod command;
mod config;
mod launch;
mod rdb;
mod reference;
mod transcripts;
