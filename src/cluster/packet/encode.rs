//! From a packet to its bytes.

use bytes::BufMut;

use super::{
    Body, Extension, HEADER_LEN, IP_LEN, MODULE_ID, Packet, RESERVED_LEN, RUMOR_LEN, Rumor,
    SIGNATURE, VERSION, extension,
};
use crate::cluster::Name;

/// A publication starts with the lengths of its channel and of its message.
const PUBLICATION_HEAD_LEN: usize = 8;

/// Whether a packet, whose length has 32 bits, holds a channel and a message of these lengths.
pub fn can_carry(channel_len: usize, message_len: usize) -> bool {
    u32::try_from(HEADER_LEN + PUBLICATION_HEAD_LEN + channel_len + message_len).is_ok()
}

impl Packet<'_> {
    /// A publication must pass [`can_carry`], and a heartbeat have under 65,536 rumors and extensions.
    pub fn encode(&self, is_tls: bool) -> Vec<u8> {
        let (rumors, extensions) = match &self.body {
            Body::Heartbeat { gossip, extensions, .. } => (gossip.len(), extensions.len()),
            _ => (0, 0),
        };
        let header = &self.header;
        let mut out = Vec::with_capacity(HEADER_LEN + (rumors + extensions) * RUMOR_LEN);
        out.put_slice(SIGNATURE);
        out.put_u32(0);
        out.put_u16(VERSION);
        out.put_u16(header.address.port(is_tls));
        out.put_u16(self.body.kind());
        out.put_u16(rumors as u16);
        out.put_u64(header.current_epoch);
        out.put_u64(header.config_epoch);
        out.put_i64(header.offset);
        out.put_slice(header.sender.as_ref());
        out.put_slice(header.slots.as_bytes());
        out.put_slice(header.master.as_ref().map_or(&[0; Name::LEN], Name::as_ref));
        put_text(&mut out, &header.address.ip, IP_LEN);
        out.put_u16(extensions as u16);
        out.put_slice(&[0; RESERVED_LEN]);
        out.put_u16(header.address.port(!is_tls));
        out.put_u16(header.address.bus_port);
        out.put_u16(header.flags.bits());
        out.put_slice(&[header.is_down.into(), header.signals.bits(), 0, 0]);
        debug_assert_eq!(out.len(), HEADER_LEN);
        self.body.encode(&mut out, is_tls);
        set_len(&mut out, SIGNATURE.len(), 0);
        out
    }
}

impl Body<'_> {
    fn encode(&self, out: &mut Vec<u8>, is_tls: bool) {
        match self {
            Self::Heartbeat { gossip, extensions, .. } => {
                for rumor in gossip {
                    rumor.encode(out, is_tls);
                }
                for extension in extensions {
                    extension.encode(out);
                }
            }
            Self::Fail(name) => out.put_slice(name.as_ref()),
            Self::Publish { channel, message, .. } => {
                out.reserve_exact(PUBLICATION_HEAD_LEN + channel.len() + message.len());
                out.put_u32(channel.len() as u32);
                out.put_u32(message.len() as u32);
                out.put_slice(channel);
                out.put_slice(message);
            }
            Self::Update { owner, config_epoch, slots } => {
                out.put_u64(*config_epoch);
                out.put_slice(owner.as_ref());
                out.put_slice(slots.as_bytes());
            }
            Self::Durable(message) => {
                let text = message.to_string();
                out.put_slice(MODULE_ID);
                out.put_u32(text.len() as u32);
                out.put_u8(0);
                out.put_slice(text.as_bytes());
            }
            Self::VoteRequest | Self::Vote | Self::PauseRequest | Self::Other(_) => {}
        }
    }
}

impl Rumor {
    fn encode(&self, out: &mut Vec<u8>, is_tls: bool) {
        out.put_slice(self.name.as_ref());
        out.put_u32(self.pinged_at);
        out.put_u32(self.answered_at);
        put_text(out, &self.address.ip, IP_LEN);
        out.put_u16(self.address.port(is_tls));
        out.put_u16(self.address.bus_port);
        out.put_u16(self.flags.bits());
        out.put_u16(self.address.port(!is_tls));
        out.put_u16(0);
    }
}

impl Extension {
    fn encode(&self, out: &mut Vec<u8>) {
        let start = out.len();
        out.put_u32(0);
        out.put_u16(match self {
            Self::Hostname(_) => extension::HOSTNAME,
            Self::Label(_) => extension::LABEL,
            Self::Forgotten { .. } => extension::FORGOTTEN,
            Self::Shard(_) => extension::SHARD,
        });
        out.put_u16(0);
        match self {
            Self::Hostname(text) | Self::Label(text) => {
                put_text(out, text, (text.len() + 1).next_multiple_of(8));
            }
            Self::Forgotten { name, seconds } => {
                out.put_slice(name.as_ref());
                out.put_u64(*seconds);
            }
            Self::Shard(name) => out.put_slice(name.as_ref()),
        }
        set_len(out, start, start);
    }
}

/// Fills `width` bytes, of which the last is zero.
fn put_text(out: &mut Vec<u8>, text: &str, width: usize) {
    let len = text.floor_char_boundary(width - 1);
    out.put_slice(&text.as_bytes()[..len]);
    out.put_bytes(0, width - len);
}

/// Writes at `field` the number of bytes from `start` on.
fn set_len(out: &mut [u8], field: usize, start: usize) {
    let len = (out.len() - start) as u32;
    out[field..field + 4].copy_from_slice(&len.to_be_bytes());
}
