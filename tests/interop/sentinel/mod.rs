//! Sentinel beside Redis 8.2's: its replies, its file, mixed deployments, and real outages.

mod mixes;
mod outages;
mod replies;

use std::path::PathBuf;

use crate::peers::peer;
use crate::support::server::LARDER;

fn larder() -> PathBuf {
    LARDER.into()
}

fn redis() -> PathBuf {
    peer("redis-8.2")
}
