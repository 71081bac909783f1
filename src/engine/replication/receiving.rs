//! The master's snapshot on its way in.

use std::io::{self, Write};
use std::{path, process};

use tracing::info;

use super::Replication;
use crate::client::ClientId;
use crate::config::sections::replication::DisklessLoad;
use crate::engine::Core;
use crate::replication::{Offer, Retry};
use crate::sys::clock::Millis;
use crate::sys::durable::{Syncing, TempFile};

pub struct Incoming {
    pub link: ClientId,
    pub offer: Offer,
    pub offered_at: Millis,
    /// Nothing, if it is loaded straight from the link.
    pub file: Option<TempFile>,
    /// The load can begin.
    is_ready: bool,
}

impl Replication {
    pub fn begin_receiving(&mut self, core: &Core, link: ClientId, offer: Offer, holds_data: bool) {
        let is_direct = match core.config.replication.diskless_load {
            DisklessLoad::Disabled => false,
            DisklessLoad::OnEmptyDb => !holds_data,
            DisklessLoad::SwapDb => true,
        };
        let what = offer.size.map_or("streamed RDB".into(), |size| format!("{size} bytes"));
        info!(
            "MASTER <-> REPLICA sync: receiving {what} from master to {}",
            if is_direct { "parser" } else { "disk" }
        );
        // An earlier file has the same name, and removes it when it goes.
        self.incoming = None;
        let create = || -> io::Result<_> {
            let path = path::absolute(format!("temp-sync-{}.rdb", process::id()))?;
            Ok(TempFile::create(path, Syncing::InSteps)?)
        };
        match (!is_direct).then(create).transpose() {
            Ok(file) => {
                let offered_at = core.now();
                self.incoming =
                    Some(Incoming { link, offer, offered_at, file, is_ready: is_direct });
            }
            Err(error) => self.fail_to_store(core, &error),
        }
    }

    /// Writes the snapshot's part of `input` to its file, if it has one. Tells how long that is.
    pub fn store_snapshot(&mut self, core: &Core, link: ClientId, input: &[u8]) -> usize {
        let Some(Incoming { file: Some(file), is_ready, .. }) = &mut self.incoming else {
            return 0;
        };
        let Some(piece) = self.state.take_snapshot(link, input) else { return 0 };
        match file.write_all(piece.bytes) {
            Ok(()) => *is_ready = piece.is_last,
            Err(error) => self.fail_to_store(core, &error),
        }
        piece.consumed
    }

    fn fail_to_store(&mut self, core: &Core, error: &io::Error) {
        let cause = format!("Failed storing the master's snapshot: {error}");
        self.state.give_up(&cause, Retry::Later, core.now());
    }

    /// When the snapshot was offered, if one can be loaded now. One whose link has gone is dropped.
    #[inline]
    pub fn ready_snapshot(&mut self, now: Millis) -> Option<Millis> {
        self.incoming.take_if(|incoming| !self.state.is_link(incoming.link));
        let incoming = self.incoming.as_mut().filter(|incoming| incoming.is_ready)?;
        // The clock may have been set back.
        incoming.offered_at = incoming.offered_at.min(now);
        Some(incoming.offered_at)
    }
}
