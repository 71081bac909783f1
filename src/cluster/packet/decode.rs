//! From a peer's bytes to a packet. What comes out is safe to store: names are well-formed, and
//! text holds nothing that would break a line of `nodes.conf`.

use std::mem;

use super::{
    Body, Extension, HEADER_LEN, Header, IP_LEN, MODULE_ID, Packet, RESERVED_LEN, Rumor, SIGNATURE,
    Signals, VERSION, extension, kind,
};
use crate::cluster::{Address, Flags, Name, Slots};
use crate::config::sections::cluster::{MAX_NAME, is_label_character, is_plain_character};
use crate::quorum::Message;

/// No packet but a publication comes near this.
const MAX_CONTROL_LEN: usize = 8 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("bad signature")]
    Signature,
    #[error("unknown protocol version {0}")]
    Version(u16),
    #[error("impossible length {0}")]
    Length(usize),
    #[error("it ends before its contents do")]
    Truncated,
    #[error("bytes follow its contents")]
    Trailing,
    #[error("invalid node or shard name")]
    Name,
    #[error("an extension has the impossible length {0}")]
    Extension(usize),
}

type Result<T> = std::result::Result<T, Malformed>;

/// The length of the packet that `input` starts with, once all of it is there. A bad start is
/// refused at once, so nothing is buffered for it.
pub fn frame_len(input: &[u8]) -> Result<Option<usize>> {
    match Reader(input).preamble() {
        Err(Malformed::Truncated) => Ok(None),
        Err(fault) => Err(fault),
        Ok(Preamble { len, .. }) => Ok((len <= input.len()).then_some(len)),
    }
}

/// Who sends the packet that `input` starts with, if its header is all there and sound.
pub fn sender(input: &[u8]) -> Option<Name> {
    let mut reader = Reader(input);
    let Preamble { port, .. } = reader.preamble().ok()?;
    // TLS only decides which port is which, and the ports are not used here.
    let is_tls = false;
    let (header, ..) = reader.header(port, is_tls).ok()?;
    Some(header.sender)
}

impl<'a> Packet<'a> {
    /// `frame` is one whole packet.
    pub fn decode(frame: &'a [u8], is_tls: bool) -> Result<Self> {
        let mut reader = Reader(frame);
        let Preamble { port, kind, .. } = reader.preamble()?;
        let (header, rumors, extensions) = reader.header(port, is_tls)?;
        let body = match kind {
            kind::PING | kind::PONG | kind::MEET => {
                let gossip = (0..rumors).map(|_| reader.rumor(is_tls)).collect::<Result<_>>()?;
                let extensions = (0..extensions).filter_map(|_| reader.extension().transpose());
                Body::Heartbeat { kind, gossip, extensions: extensions.collect::<Result<_>>()? }
            }
            _ => reader.body(kind)?,
        };
        if reader.0.is_empty() { Ok(Self { header, body }) } else { Err(Malformed::Trailing) }
    }
}

/// The first fields of a header.
struct Preamble {
    len: usize,
    /// The sender's client port that matches the bus.
    port: u16,
    kind: u16,
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn bytes(&mut self, len: usize) -> Result<&'a [u8]> {
        self.0.split_off(..len).ok_or(Malformed::Truncated)
    }

    fn array<const N: usize>(&mut self) -> Result<&'a [u8; N]> {
        let Some((array, rest)) = self.0.split_first_chunk() else {
            return Err(Malformed::Truncated);
        };
        self.0 = rest;
        Ok(array)
    }

    fn u16(&mut self) -> Result<u16> {
        Ok(u16::from_be_bytes(*self.array()?))
    }

    fn u32(&mut self) -> Result<u32> {
        Ok(u32::from_be_bytes(*self.array()?))
    }

    fn u64(&mut self) -> Result<u64> {
        Ok(u64::from_be_bytes(*self.array()?))
    }

    fn name(&mut self) -> Result<Name> {
        Name::parse(self.array::<{ Name::LEN }>()?).ok_or(Malformed::Name)
    }

    fn ip(&mut self) -> Result<String> {
        Ok(text(self.array::<IP_LEN>()?, IP_LEN - 1, is_plain_character))
    }

    fn preamble(&mut self) -> Result<Preamble> {
        if self.array()? != SIGNATURE {
            return Err(Malformed::Signature);
        }
        let len = self.u32()? as usize;
        if len < HEADER_LEN {
            return Err(Malformed::Length(len));
        }
        let version = self.u16()?;
        let port = self.u16()?;
        let kind = self.u16()?;
        if version != VERSION {
            return Err(Malformed::Version(version));
        }
        if len > MAX_CONTROL_LEN && kind != kind::PUBLISH && kind != kind::PUBLISH_SHARD {
            return Err(Malformed::Length(len));
        }
        Ok(Preamble { len, port, kind })
    }

    /// The rest of the header, and the numbers of rumors and of extensions in a heartbeat.
    fn header(&mut self, port: u16, is_tls: bool) -> Result<(Header, u16, u16)> {
        let rumors = self.u16()?;
        let current_epoch = self.u64()?;
        let config_epoch = self.u64()?;
        let offset = self.u64()? as i64;
        let sender = self.name()?;
        let slots = Slots::from_bytes(self.array()?);
        let master = Some(self.array()?).filter(|name| **name != [0; Name::LEN]);
        let master = master.map(|name| Name::parse(name).ok_or(Malformed::Name)).transpose()?;
        let ip = self.ip()?;
        let extensions = self.u16()?;
        self.bytes(RESERVED_LEN)?;
        let address = Address::new(ip, [port, self.u16()?, self.u16()?], is_tls);
        let flags = Flags::from_bits_truncate(self.u16()?);
        let &[state, signals, _, _] = self.array()?;
        let signals = Signals::from_bits_truncate(signals);
        let header = Header {
            sender,
            master,
            address,
            flags,
            signals,
            is_down: state != 0,
            current_epoch,
            config_epoch,
            offset,
            slots,
        };
        Ok((header, rumors, if signals.contains(Signals::EXTENSIONS) { extensions } else { 0 }))
    }

    /// The body of any packet but a heartbeat.
    fn body(&mut self, kind: u16) -> Result<Body<'a>> {
        Ok(match kind {
            kind::FAIL => Body::Fail(self.name()?),
            kind::PUBLISH | kind::PUBLISH_SHARD => {
                let channel_len = self.u32()? as usize;
                let message_len = self.u32()? as usize;
                let channel = self.bytes(channel_len)?;
                let message = self.bytes(message_len)?;
                Body::Publish { is_sharded: kind == kind::PUBLISH_SHARD, channel, message }
            }
            kind::VOTE_REQUEST => Body::VoteRequest,
            kind::VOTE => Body::Vote,
            kind::UPDATE => Body::Update {
                config_epoch: self.u64()?,
                owner: self.name()?,
                slots: Slots::from_bytes(self.array()?),
            },
            kind::PAUSE_REQUEST => Body::PauseRequest,
            _ => {
                let rest = mem::take(&mut self.0);
                let message = Reader(rest).durable().filter(|_| kind == kind::MODULE);
                message.map_or(Body::Other(kind), Body::Durable)
            }
        })
    }

    /// A module's id, the length of its message, a type that is not used, and the message.
    fn durable(&mut self) -> Option<Message> {
        self.array().ok().filter(|&id| id == MODULE_ID)?;
        let len = self.u32().ok()? as usize;
        self.bytes(1).ok()?;
        Message::parse(self.bytes(len).ok()?).ok()
    }

    fn rumor(&mut self, is_tls: bool) -> Result<Rumor> {
        let name = self.name()?;
        let pinged_at = self.u32()?;
        let answered_at = self.u32()?;
        let ip = self.ip()?;
        let port = self.u16()?;
        let bus_port = self.u16()?;
        let flags = Flags::from_bits_truncate(self.u16()?);
        let other_port = self.u16()?;
        let _reserved = self.u16()?;
        let address = Address::new(ip, [port, other_port, bus_port], is_tls);
        Ok(Rumor { name, address, flags, pinged_at, answered_at })
    }

    /// `None` for a type that we have no use for.
    fn extension(&mut self) -> Result<Option<Extension>> {
        let len = self.u32()? as usize;
        let kind = self.u16()?;
        let _reserved = self.u16()?;
        if len < 8 || !len.is_multiple_of(8) {
            return Err(Malformed::Extension(len));
        }
        let mut data = Reader(self.bytes(len - 8)?);
        Ok(Some(match kind {
            extension::HOSTNAME => Extension::Hostname(text(data.0, MAX_NAME, is_plain_character)),
            extension::LABEL => Extension::Label(text(data.0, MAX_NAME, is_label_character)),
            extension::FORGOTTEN => {
                Extension::Forgotten { name: data.name()?, seconds: data.u64()? }
            }
            extension::SHARD => Extension::Shard(data.name()?),
            _ => return Ok(None),
        }))
    }
}

/// At most `limit` bytes of the text before the first zero, with `_` for what is not allowed.
fn text(field: &[u8], limit: usize, is_allowed: fn(char) -> bool) -> String {
    let len = memchr::memchr(0, field).unwrap_or(field.len()).min(limit);
    let text = String::from_utf8_lossy(&field[..len]);
    text.replace(|letter| letter == char::REPLACEMENT_CHARACTER || !is_allowed(letter), "_")
}
