//! Starting and stopping.

use tracing::{info, warn};

use super::{Engine, Host};
use crate::config::sections::general::ShutdownOptions;

impl Engine {
    /// Does what must happen before the first command; the listeners are open by now.
    pub fn start(&mut self, _host: &mut dyn Host) -> Result<(), String> {
        info!("Server initialized");
        Ok(())
    }

    /// Whether the reactor should send what it can and exit.
    pub fn is_stopping(&self) -> bool {
        self.stopping
    }

    pub fn signalled(&mut self, signal: i32) {
        let general = &self.config.general;
        let (name, options) = match signal {
            libc::SIGINT => ("SIGINT", general.shutdown_on_sigint),
            _ => ("SIGTERM", general.shutdown_on_sigterm),
        };
        warn!("Received {name} scheduling shutdown...");
        self.shut_down(options);
    }

    pub(super) fn shut_down(&mut self, _options: ShutdownOptions) {
        warn!("User requested shutdown...");
        self.stopping = true;
    }
}
