//! Turning client-side caching on and off.

use crate::client::State;
use crate::command_spec::{Args, CommandError, Flags};
use crate::commands::{Flow, Outcome};
use crate::engine::Core;
use crate::engine::commands::{client_spec, on_or_off};
use crate::engine::dispatch::call::Call;
use crate::engine::dispatch::table::{Command, server};
use crate::tracking::{Mode, Overlap, Settings};

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    server(client_spec("client|tracking", -3)
        .doc("6.0.0", "<ON|OFF> [REDIRECT client-id:int] [PREFIX prefix] ... [BCAST] [OPTIN] [OPTOUT] [NOLOOP]",
            "Asks to be told when cached keys change."), tracking),
    server(client_spec("client|caching", 3).flags(&[Flags::AFFECTS_NEXT])
        .doc("6.0.0", "<YES|NO>", "Says whether the next command's keys will be cached."), caching),
    server(client_spec("client|getredir", 2).doc("6.0.0", "", "Returns the connection that gets this one's invalidations."), getredir),
    server(client_spec("client|trackinginfo", 2).doc("6.2.0", "", "Describes this connection's tracking."), info),
];

#[derive(Default)]
struct Options<'a> {
    redirect: Option<u64>,
    prefixes: Vec<&'a [u8]>,
    broadcast: bool,
    opt_in: bool,
    opt_out: bool,
    no_loop: bool,
}

impl<'a> Options<'a> {
    fn parse(core: &Core, mut args: Args<'a>) -> Result<Self, CommandError> {
        let mut options = Self::default();
        while let Some(option) = args.keyword() {
            match &*option {
                b"REDIRECT" if options.redirect.is_some() && !args.is_empty() => {
                    return Err(CommandError::Plain(
                        "A client can only redirect to a single other client",
                    ));
                }
                b"REDIRECT" => {
                    let number = *options.redirect.insert(args.int()? as u64);
                    core.clients.by_number(number).ok_or(CommandError::Plain(
                        "The client ID you want redirect to does not exist",
                    ))?;
                }
                b"PREFIX" => options.prefixes.push(args.bytes()?),
                b"BCAST" => options.broadcast = true,
                b"OPTIN" => options.opt_in = true,
                b"OPTOUT" => options.opt_out = true,
                b"NOLOOP" => options.no_loop = true,
                _ => return Err(CommandError::Syntax),
            }
        }
        Ok(options)
    }

    fn mode(&self, current: Option<Mode>) -> Result<Mode, &'static str> {
        if !self.broadcast && !self.prefixes.is_empty() {
            return Err("PREFIX option requires BCAST mode to be enabled");
        }
        if current.is_some_and(|mode| (mode == Mode::Broadcast) != self.broadcast) {
            return Err(
                "You can't switch BCAST mode on/off before disabling tracking for this client, and then re-enabling it with a different mode.",
            );
        }
        match (self.broadcast, self.opt_in, self.opt_out, current) {
            (true, false, false, _) => Ok(Mode::Broadcast),
            (true, ..) => Err("OPTIN and OPTOUT are not compatible with BCAST"),
            (_, true, true, _) => Err("You can't specify both OPTIN mode and OPTOUT mode"),
            (_, true, _, Some(Mode::OptOut)) | (_, _, true, Some(Mode::OptIn)) => Err(
                "You can't switch OPTIN/OPTOUT mode before disabling tracking for this client, and then re-enabling it with a different mode.",
            ),
            (_, true, ..) => Ok(Mode::OptIn),
            (_, _, true, _) => Ok(Mode::OptOut),
            _ => Ok(Mode::Reads),
        }
    }

    fn check_prefixes(&self, current: Option<&Settings>) -> Result<(), CommandError> {
        let held = current.into_iter().flat_map(|settings| &settings.prefixes);
        let held: Vec<_> = held.map(|prefix| &**prefix).collect();
        let Some(Overlap { prefix, other, is_held }) = Overlap::find(&self.prefixes, &held) else {
            return Ok(());
        };
        let kind: &[u8] = if is_held { b"an existing" } else { b"another provided" };
        let end = b"'. Prefixes for a single client must not overlap.";
        Err(CommandError::line(&[
            b"ERR Prefix '",
            prefix,
            b"' overlaps with ",
            kind,
            b" prefix '",
            other,
            end,
        ]))
    }
}

fn tracking(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    // A fault in the options is reported before one in this word.
    let is_on = on_or_off(&mut args);
    let mut options = Options::parse(&call.engine.core, args)?;
    if !is_on? {
        call.engine.tracking.stop(&mut call.engine.core, call.id);
        return call.ok();
    }
    let current = call.engine.tracking.table.settings(call.id);
    let mode = options.mode(current.map(|settings| settings.mode)).map_err(CommandError::Plain)?;
    options.check_prefixes(current)?;
    if options.broadcast && options.prefixes.is_empty() {
        options.prefixes.push(b"");
    }
    let Options { redirect, no_loop, prefixes, .. } = options;
    let prefixes = prefixes.into_iter().map(Box::from).collect();
    call.engine
        .tracking
        .table
        .enable(call.id, Settings { mode, redirect, is_redirect_broken: false, no_loop, prefixes });
    call.client().state |= State::TRACKING;
    call.ok()
}

fn caching(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let mode = call.engine.tracking.table.settings(call.id).map(|settings| settings.mode);
    let error = match (mode, args.keyword().as_deref()) {
        (Some(Mode::OptIn), Some(b"YES")) | (Some(Mode::OptOut), Some(b"NO")) => {
            call.client().state |= State::CACHING;
            return call.ok();
        }
        (None, _) => {
            "CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled"
        }
        (_, Some(b"YES")) => {
            "CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode."
        }
        (_, Some(b"NO")) => {
            "CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode."
        }
        _ => return Err(CommandError::Syntax),
    };
    Err(CommandError::Plain(error))
}

fn getredir(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    let redirection = call.engine.tracking.redirection(call.id);
    call.out().int(redirection);
    Ok(Flow::Done)
}

fn info(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    let redirection = call.engine.tracking.redirection(call.id);
    let is_caching = call.client().is(State::CACHING);
    let Settings { mode, no_loop, is_redirect_broken, prefixes, .. } =
        call.engine.tracking.table.settings(call.id).cloned().unwrap_or_default();
    let flags = [
        ("off", redirection < 0),
        ("on", redirection >= 0),
        ("bcast", mode == Mode::Broadcast),
        ("optin", mode == Mode::OptIn),
        ("caching-yes", mode == Mode::OptIn && is_caching),
        ("optout", mode == Mode::OptOut),
        ("caching-no", mode == Mode::OptOut && is_caching),
        ("noloop", no_loop),
        ("broken_redirect", is_redirect_broken),
    ];
    let flags: Vec<_> = flags.into_iter().filter(|(_, is_set)| *is_set).collect();
    let mut out = call.out();
    out.map(3);
    out.field("flags").set(flags.len());
    for (flag, _) in flags {
        out.bulk(flag);
    }
    out.field("redirect").int(redirection);
    out.field("prefixes").bulks(&prefixes);
    Ok(Flow::Done)
}
