//! DEBUG RELOAD: the data takes a trip through the snapshot.

use tracing::{info, warn};

use crate::command_spec::{Args, CommandError};
use crate::commands::Outcome;
use crate::engine::dispatch::call::Call;
use crate::keyspace::Freeing;
use crate::persistence::rdb::LoadOptions;

pub fn reload(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let mut saves = true;
    let mut flushes = true;
    let mut options = LoadOptions::default();
    while let Some(word) = args.keyword() {
        match &*word {
            b"MERGE" => options.replace_duplicates = true,
            b"NOFLUSH" => flushes = false,
            b"NOSAVE" => saves = false,
            _ => {
                return Err(CommandError::Plain(
                    "DEBUG RELOAD only supports the MERGE, NOFLUSH and NOSAVE options.",
                ));
            }
        }
    }
    if call.engine.core.is_loading() {
        return Err(CommandError::Plain("DEBUG RELOAD cannot run while data is loading"));
    }
    if saves {
        call.engine.save().map_err(CommandError::other)?;
    }
    let loaded = call.engine.load_snapshot_with(call.reactor, options, |engine| {
        if flushes {
            engine.discard_data(Freeing::Here);
        } else {
            engine.tracking.invalidate_all(&mut engine.core);
        }
    });
    if let Err(cause) =
        loaded.and_then(|loaded| loaded.ok_or("There is no snapshot to load".into()))
    {
        warn!("{cause}");
        return Err(CommandError::Plain("Error trying to load the RDB dump, check server logs."));
    }
    info!("DB reloaded by DEBUG RELOAD");
    call.ok()
}
