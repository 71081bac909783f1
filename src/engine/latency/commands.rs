//! LATENCY: the loop's long stalls, and how long each command takes.

use crate::command_spec::{Args, CommandError, CommandGroup, Spec};
use crate::commands::{Flow, Outcome};
use crate::engine::Core;
use crate::engine::commands::help;
use crate::engine::dispatch::call::Call;
use crate::engine::dispatch::table::{Command, container, server};
use crate::latency::Histogram;
use crate::resp::Reply;

const fn latency(name: &'static str, arity: i32) -> Spec {
    Spec::new(CommandGroup::Server, name, arity)
        .admin()
        .anytime()
        .no_script()
        .tips("nondeterministic_output request_policy:all_nodes response_policy:special")
}

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    container(Spec::new(CommandGroup::Server, "latency", -2).doc("2.8.13", "", "Inspects stalls and the durations of commands.")),
    help(CommandGroup::Server, "latency|help", "2.8.13"),
    server(latency("latency|latest", 2).doc("2.8.13", "", "Returns the latest and the worst stall of each kind."), latest),
    server(latency("latency|history", 3).doc("2.8.13", "event", "Returns the recent stalls of one kind."), history),
    server(latency("latency|graph", 3).doc("2.8.13", "event", "Draws the recent stalls of one kind."), graph),
    server(latency("latency|doctor", 2).doc("2.8.13", "", "Sums up the stalls in words."), doctor),
    server(latency("latency|reset", -2).tips("request_policy:all_nodes response_policy:agg_sum")
        .doc("2.8.13", "[event ...]", "Forgets the stalls of some kinds, or of all."), reset),
    server(latency("latency|histogram", -2).doc("7.0.0", "[command ...]", "Returns how long commands took, in buckets."), histogram),
];

fn latest(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    let stalls = &call.engine.core.stalls.0;
    let mut out = call.engine.core.clients[call.id].reply();
    out.array(stalls.len());
    for (event, history) in stalls {
        let (second, millis) = history.samples.back().copied().unwrap_or_default();
        out.array(4);
        out.bulk(event);
        out.int(second);
        out.int(millis as i64);
        out.int(history.worst as i64);
    }
    Ok(Flow::Done)
}

fn history(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let samples = call
        .engine
        .core
        .stalls
        .get(args.bytes()?)
        .map(|history| history.samples.clone())
        .unwrap_or_default();
    let mut out = call.out();
    out.array(samples.len());
    for (second, millis) in samples {
        out.array(2);
        out.int(second);
        out.int(millis as i64);
    }
    Ok(Flow::Done)
}

fn graph(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let event = args.bytes()?;
    let history = call
        .engine
        .core
        .stalls
        .get(event)
        .ok_or_else(|| CommandError::quoting("No samples available for event '", event, "'"))?;
    let text = history.graph(&String::from_utf8_lossy(event));
    call.out().verbatim(b"txt", text);
    Ok(Flow::Done)
}

fn doctor(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    let threshold = call.engine.core.config.monitoring.latency_monitor_threshold;
    let mut text = match (threshold, call.engine.core.stalls.0.is_empty()) {
        (0, true) => "Stalls are not being recorded. To record them: CONFIG SET latency-monitor-threshold <milliseconds>\n".into(),
        (_, true) => format!("No stall has reached {threshold} ms.\n"),
        (_, false) => String::new(),
    };
    for (event, history) in &call.engine.core.stalls.0 {
        let count = history.samples.len() as u64;
        let total: u64 = history.samples.iter().map(|(_, millis)| millis).sum();
        let advice = match *event {
            "command" | "fast-command" => "SLOWLOG GET names the commands.",
            "fork" => "A fork takes longer with more memory, and without huge pages.",
            _ if event.starts_with("aof") => "The disk is slow or busy; see appendfsync.",
            _ => "Large values are being freed on the main thread; see the lazyfree directives.",
        };
        text += &format!(
            "{event}: {count} recent stalls, {} ms on average, {} ms at worst. {advice}\n",
            total / count,
            history.worst
        );
    }
    call.out().verbatim(b"txt", text);
    Ok(Flow::Done)
}

fn reset(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let is_named = |event: &&str| {
        args.is_empty()
            || args.rest().iter().any(|name| name.eq_ignore_ascii_case(event.as_bytes()))
    };
    let removed = call.engine.core.stalls.0.extract_if(.., |event, _| is_named(event)).count();
    call.out().count(removed);
    Ok(Flow::Done)
}

fn histogram(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let Core { table, stats, clients, .. } = &mut call.engine.core;
    let named: Vec<_> = args.rest().iter().filter_map(|name| table.find_full_name(name)).collect();
    let chosen = table.iter().zip(&stats.commands).filter_map(|((id, row), stats)| {
        let is_wanted = args.is_empty()
            || named.contains(&id)
            || row.parent.is_some_and(|parent| named.contains(&parent));
        Some((row.spec.name, stats.histogram.as_ref().filter(|_| is_wanted)?))
    });
    let chosen = chosen.collect::<Vec<_>>();
    let mut out = clients[call.id].reply();
    out.map(chosen.len());
    for (name, histogram) in chosen {
        write_histogram(out.field(name), histogram);
    }
    Ok(Flow::Done)
}

/// Cumulative counts at bounds that double from a microsecond; a bound that adds none is left out.
fn write_histogram(out: &mut Reply<'_>, histogram: &Histogram) {
    let mut buckets: Vec<_> =
        (10..40).map(|power| ((1 << power) / 1000, histogram.count_below(1 << power))).collect();
    buckets.dedup_by_key(|(_, count)| *count);
    buckets.retain(|&(_, count)| count > 0);
    out.map(2);
    out.field("calls").count(histogram.count_below(u64::MAX) as usize);
    out.field("histogram_usec").map(buckets.len());
    for (micros, count) in buckets {
        out.int(micros);
        out.count(count as usize);
    }
}
