//! Redis's text for a view, as `nodes.conf` holds it and `CLUSTER NODES` shows it.
//!
//! A node's line is `name ip:port@bus[,hostname[,key=value]...] flags master ping pong epoch link`,
//! then its slots. The file ends with a line of `vars`.

use std::collections::BTreeSet;
use std::fmt::Write as _;
use std::str::FromStr;

use super::view::Transfer;
use super::{Address, Flags, Name, Node, NodeId, View};
use crate::keyspace::HASH_SLOTS;
use crate::sys::clock::Millis;

const FLAG_NAMES: [(Flags, &str); 8] = [
    (Flags::MYSELF, "myself"),
    (Flags::MASTER, "master"),
    (Flags::REPLICA, "slave"),
    (Flags::SUSPECTED, "fail?"),
    (Flags::FAILED, "fail"),
    (Flags::HANDSHAKE, "handshake"),
    (Flags::NO_ADDRESS, "noaddr"),
    (Flags::NO_FAILOVER, "nofailover"),
];

const MIGRATING: &str = "->-";
const IMPORTING: &str = "-<-";

/// A node's line for a client, which is told the TLS port if `is_tls`.
pub fn describe(view: &View, id: NodeId, is_tls: bool) -> String {
    let hostname = &view[id].hostname;
    let details = if hostname.is_empty() { String::new() } else { format!(",{hostname}") };
    line(view, id, view[id].address.port(is_tls), &details)
}

pub fn contents(view: &View) -> String {
    let mut text = String::new();
    for (id, node) in view.nodes().filter(|(_, node)| !node.is(Flags::HANDSHAKE)) {
        let Node { hostname, label, shard, address, .. } = node;
        let label = if label.is_empty() { String::new() } else { format!(",nodename={label}") };
        let details = format!(",{hostname},tls-port={}{label},shard-id={shard}", address.tls_port);
        text += &line(view, id, address.tcp_port, &details);
        text.push('\n');
    }
    let current = view.current_epoch;
    let voted = view.last_vote_epoch;
    text + &format!("vars currentEpoch {current} lastVoteEpoch {voted}\n")
}

fn line(view: &View, id: NodeId, port: u16, details: &str) -> String {
    let node @ Node { name, address, contact, .. } = &view[id];
    let flags: Vec<_> =
        FLAG_NAMES.iter().filter(|(flag, _)| node.is(*flag)).map(|(_, name)| *name).collect();
    let mut line = format!(
        "{name} {}:{}@{}{details} {} {} {} {} {} {}",
        address.ip,
        port,
        address.bus_port,
        if flags.is_empty() { "noflags".into() } else { flags.join(",") },
        node.master.map_or("-".into(), |master| view[master].name.to_string()),
        contact.pinged_at.unwrap_or(0),
        contact.answered_at,
        view.shard_master_of(id).config_epoch,
        if contact.is_connected || id == view.me { "connected" } else { "disconnected" },
    );
    for range in node.slots.ranges() {
        let _ = match range.into_inner() {
            (first, last) if first == last => write!(line, " {first}"),
            (first, last) => write!(line, " {first}-{last}"),
        };
    }
    if id != view.me {
        return line;
    }
    for (slot, Transfer { to, from }) in &view.transfers {
        let _ = match (*to, *from) {
            (Some(to), _) => write!(line, " [{slot}{MIGRATING}{}]", view[to].name),
            (None, Some(from)) => write!(line, " [{slot}{IMPORTING}{}]", view[from].name),
            (None, None) => Ok(()),
        };
    }
    line
}

/// The parts of a node's line that mention others, which must wait until all lines are read.
struct Record<'a> {
    line_number: usize,
    name: Name,
    master: Option<Name>,
    slots: &'a [&'a str],
}

/// The error names the line and what is wrong with it.
pub(super) fn parse(text: &str, is_tls: bool, now: Millis) -> Result<View, String> {
    let lines: Vec<Vec<&str>> =
        text.lines().map(|line| line.split_ascii_whitespace().collect()).collect();
    let at = |number: usize| move |cause: String| format!("line {number}: {cause}");
    let mut nodes = Vec::new();
    let mut records = Vec::new();
    let mut names = BTreeSet::new();
    let mut epochs = [0; 2];
    for (number, words) in (1..).zip(&lines) {
        match &words[..] {
            [] => {}
            ["vars", pairs @ ..] => parse_vars(pairs, &mut epochs).map_err(at(number))?,
            _ => {
                let (node, master) = parse_node(words, is_tls, now).map_err(at(number))?;
                if !names.insert(node.name) {
                    return Err(at(number)(format!("node {} is listed twice", node.name)));
                }
                records.push(Record {
                    line_number: number,
                    name: node.name,
                    master,
                    slots: &words[8..],
                });
                nodes.push(node);
            }
        }
    }
    let mut own = nodes.extract_if(.., |node| node.is(Flags::MYSELF)).collect::<Vec<_>>();
    let myself = own.pop().filter(|_| own.is_empty());
    let mut view = View::new(myself.ok_or("exactly one node must have the flag 'myself'")?);
    [view.current_epoch, view.last_vote_epoch] = epochs;
    for node in nodes {
        view.add(node);
    }
    for record in &records {
        link_up(&mut view, record, now).map_err(at(record.line_number))?;
    }
    match view.myself() {
        myself if myself.is(Flags::MASTER) || myself.master.is_some() => Ok(view),
        _ => Err("this node is neither a master nor the replica of one".into()),
    }
}

fn number<T: FromStr>(text: &str, what: &str) -> Result<T, String> {
    text.parse().map_err(|_| format!("invalid {what} {text:?}"))
}

fn name(text: &str) -> Result<Name, String> {
    Name::parse(text).ok_or_else(|| format!("invalid name {text:?}"))
}

fn slot(text: &str) -> Result<usize, String> {
    let slot = text.parse().ok().filter(|&slot| slot < HASH_SLOTS);
    slot.ok_or_else(|| format!("invalid slot {text:?}"))
}

fn parse_vars(pairs: &[&str], [current, voted]: &mut [u64; 2]) -> Result<(), String> {
    for pair in pairs.chunks(2) {
        match pair {
            ["currentEpoch", value] => *current = number(value, "epoch")?,
            ["lastVoteEpoch", value] => *voted = number(value, "epoch")?,
            [_, _] => {}
            _ => return Err("a variable has no value".into()),
        }
    }
    Ok(())
}

/// A node, and the name of its master.
fn parse_node(words: &[&str], is_tls: bool, now: Millis) -> Result<(Node, Option<Name>), String> {
    let [own_name, place, flag_names, master, _, _, epoch, _, ..] = *words else {
        return Err("a node needs at least eight fields".into());
    };
    let mut flags = Flags::empty();
    for word in flag_names.split(',').filter(|&word| word != "noflags") {
        let known = FLAG_NAMES.iter().find(|(_, name)| *name == word);
        flags |= known.ok_or_else(|| format!("unknown flag {word:?}"))?.0;
    }
    let master = (master != "-").then(|| name(master)).transpose()?;
    if flags.contains(Flags::ROLE) || (master.is_some() && !flags.contains(Flags::REPLICA)) {
        return Err("a master cannot be a replica too".into());
    }
    // These flags describe our own contact with the node, which starts afresh after a restart.
    flags -= Flags::SUSPECTED | Flags::HANDSHAKE;
    let mut node = Node::new(name(own_name)?, flags, Address::default(), now);
    let epoch = number(epoch, "epoch")?;
    node.config_epoch = if master.is_some() { 0 } else { epoch };
    parse_place(&mut node, place, is_tls)?;
    Ok((node, master))
}

/// Reads the address and what follows it. Keys from later releases are skipped.
fn parse_place(node: &mut Node, place: &str, is_tls: bool) -> Result<(), String> {
    let mut parts = place.split(',');
    let address = parts.next().unwrap_or_default();
    let (ip, ports) =
        address.rsplit_once(':').ok_or_else(|| format!("invalid address {address:?}"))?;
    let (port, bus_port) =
        ports.split_once('@').map_or((ports, None), |(port, bus)| (port, Some(bus)));
    let port: u16 = number(port, "port")?;
    let bus_port = bus_port.map_or(Ok(port.saturating_add(10_000)), |text| number(text, "port"))?;
    node.hostname = parts.next().unwrap_or_default().into();
    let mut tcp_port = None;
    let mut tls_port = None;
    for part in parts {
        match part.split_once('=').ok_or_else(|| format!("invalid field {part:?}"))? {
            ("shard-id", value) => node.shard = name(value)?,
            ("nodename", value) => node.label = value.into(),
            ("tcp-port", value) => tcp_port = Some(number(value, "port")?),
            ("tls-port", value) => tls_port = Some(number(value, "port")?),
            _ => {}
        }
    }
    node.address = if tcp_port.is_none() && tls_port.is_none() {
        Address::new(ip.into(), [port, 0, bus_port], is_tls)
    } else {
        let tcp_port = tcp_port.unwrap_or(port);
        let tls_port = tls_port.unwrap_or(port);
        Address { ip: ip.into(), tcp_port, tls_port, bus_port }
    };
    Ok(())
}

/// The node of that name. One that has no line of its own is added, without an address.
fn find_or_add(view: &mut View, name: Name, now: Millis) -> NodeId {
    let unlisted = || Node::new(name, Flags::NO_ADDRESS, Address::default(), now);
    view.find(name).unwrap_or_else(|| view.add(unlisted()))
}

/// Reads `[slot->-name]` or `[slot-<-name]`, without its brackets.
fn parse_transfer(view: &mut View, text: &str, now: Millis) -> Result<(), String> {
    let mut node = |other| name(other).map(|other| Some(find_or_add(view, other, now)));
    let (number, transfer) = if let Some((number, to)) = text.split_once(MIGRATING) {
        (number, Transfer { to: node(to)?, from: None })
    } else if let Some((number, from)) = text.split_once(IMPORTING) {
        (number, Transfer { to: None, from: node(from)? })
    } else {
        return Err(format!("invalid migration {:?}", format!("[{text}]")));
    };
    view.set_transfer(slot(number)?, transfer);
    Ok(())
}

/// Gives a node its master and its slots.
fn link_up(view: &mut View, record: &Record<'_>, now: Millis) -> Result<(), String> {
    let id = find_or_add(view, record.name, now);
    view.raise_epoch(view[id].config_epoch);
    if let Some(master) = record.master.filter(|&master| master != record.name) {
        let master = find_or_add(view, master, now);
        view.make_replica(id, Some(master));
    }
    for word in record.slots {
        if let Some(inside) = word.strip_prefix('[').and_then(|word| word.strip_suffix(']')) {
            parse_transfer(view, inside, now)?;
            continue;
        }
        let (first, last) = word.split_once('-').unwrap_or((word, word));
        // Redis lets an operator give a replica slots, which it never serves.
        for slot in (slot(first)?..=slot(last)?).filter(|_| record.master.is_none()) {
            if view.owner(slot).is_some() {
                return Err(format!("slot {slot} has two owners"));
            }
            view.assign(slot, Some(id));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// `<A>`, `<B>`, `<C>` and `<S>` stand for names.
    fn expand(text: &str) -> String {
        let names = [("<A>", "a"), ("<B>", "b"), ("<C>", "c"), ("<S>", "5")];
        names.iter().fold(text.into(), |text, (mark, digit)| text.replace(mark, &digit.repeat(40)))
    }

    fn parse_without_tls(text: &str) -> Result<View, String> {
        parse(text, false, 0)
    }

    const FILE: &str = "\
<A> 127.0.0.1:7000@17000,a.test,tls-port=7100,nodename=first,shard-id=<S> myself,master - 0 0 3 connected 0-99 101 [101->-<B>] [200-<-<B>]
<C> ::1:7002@17002,,tls-port=0,shard-id=<S> slave,fail,nofailover <A> 0 0 3 disconnected
<B> :0@0,,tls-port=0,shard-id=<B> master,noaddr - 0 0 7 disconnected 200-16383
vars currentEpoch 9 lastVoteEpoch 8
";

    #[test]
    fn a_file_reads_back_as_written() {
        assert_eq!(contents(&parse_without_tls(&expand(FILE)).unwrap()), expand(FILE));
    }

    #[test]
    fn older_and_newer_forms_load() {
        for (place, is_tls, shown) in [
            ("127.0.0.1:7000", false, "127.0.0.1:7000@17000"),
            ("127.0.0.1:7000@1,host", true, "127.0.0.1:7000@1,host"),
            ("127.0.0.1:7000@1,,tcp-port=2,later=x", true, "127.0.0.1:7000@1"),
        ] {
            let line = |place| expand(&format!("<A> {place} myself,master - 0 0 1 connected 5"));
            let view = parse(&line(place), is_tls, 0).unwrap();
            assert_eq!((describe(&view, view.me, is_tls), view.current_epoch), (line(shown), 1));
        }
    }

    #[test]
    fn a_fault_is_named_with_its_line() {
        for (good, bad, cause) in [
            ("200-16383", "200-16384", "line 3: invalid slot \"16384\""),
            ("200-16383", "99", "line 3: slot 99 has two owners"),
            ("nofailover", "fine", "line 2: unknown flag \"fine\""),
            (":7002@", ":70020@", "line 2: invalid port \"70020\""),
            (" 3 disconnected", "", "line 2: a node needs at least eight fields"),
            ("myself,", "", "exactly one node must have the flag 'myself'"),
            ("Epoch 8", "Epoch", "line 4: a variable has no value"),
        ] {
            assert_eq!(parse_without_tls(&expand(&FILE.replace(good, bad))).err().unwrap(), cause);
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(64))]

        #[test]
        fn a_damaged_file_is_refused_or_loads_again(at in 0..FILE.len(), len in 0..9usize, patch in "[-<>\\[\\],:@= \n0-9a]{0,3}") {
            let mut text = FILE.replace("16383", "300");
            text.replace_range(at.min(text.len())..(at + len).min(text.len()), &patch);
            if let Ok(view) = parse_without_tls(&expand(&text)) {
                prop_assert_eq!(parse_without_tls(&contents(&view)).err(), None);
            }
        }
    }
}
