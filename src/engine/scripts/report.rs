//! What INFO and FUNCTION STATS say about scripts.

use super::{Scripts, busy};
use crate::client::ClientId;
use crate::command_spec::CommandError;
use crate::engine::Engine;
use crate::engine::server::InfoText;
use crate::scripting::Dialect;

impl Engine {
    pub(in crate::engine) fn evicted_scripts(&self) -> u64 {
        self.scripts.cache.evicted
    }

    pub(in crate::engine) fn reset_script_stats(&mut self) {
        self.scripts.cache.evicted = 0;
    }

    pub(in crate::engine) fn report_script_memory(&self, report: &mut InfoText) {
        let Scripts { cache, libraries, .. } = &self.scripts;
        report.bytes("used_memory_lua", cache.heap());
        report.field("used_memory_vm_eval", cache.heap());
        report.field("used_memory_scripts_eval", cache.overhead());
        report.field("number_of_cached_scripts", cache.count());
        report.field("number_of_functions", libraries.function_count());
        report.field("number_of_libraries", libraries.iter().len());
        report.field("used_memory_vm_functions", libraries.heap());
        report.bytes("used_memory_vm_total", cache.heap() + libraries.heap());
        report.field("used_memory_functions", libraries.overhead());
        report.bytes("used_memory_scripts", cache.overhead() + libraries.overhead());
    }

    pub(super) fn reply_function_stats(&mut self, id: ClientId) -> Result<(), CommandError> {
        let mut out = self.clients[id].reply();
        out.map(2);
        out.field("running_script");
        match &self.scripts.run {
            None => out.null(),
            Some(run) if run.program.dialect == Dialect::Eval => return Err(busy(Dialect::Eval)),
            Some(run) => {
                let command =
                    run.busy_with.as_ref().map(|command| command.words()).unwrap_or_default();
                let nanos = self.stopwatch.nanos_since(run.started);
                out.map(3);
                out.field("name").bulk(&run.program.name);
                out.field("command").bulks(command.iter());
                out.field("duration_ms").int((nanos / 1_000_000) as i64);
            }
        }
        out.field("engines").map(1);
        out.field("LUA").map(2);
        out.field("libraries_count").count(self.scripts.libraries.iter().len());
        out.field("functions_count").count(self.scripts.libraries.function_count());
        Ok(())
    }
}
