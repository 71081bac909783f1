//! A fingerprint of the data that does not depend on encodings or on the order of keys.
//!
//! It is the one that Redis computes, so a replica of either kind can be compared with its master.

use sha1::{Digest as _, Sha1};

use crate::command_spec::Args;
use crate::commands::{Flow, Outcome};
use crate::engine::dispatch::call::Call;
use crate::text::number::Text;
use crate::value::stream::Id;
use crate::value::{Entry, Kind, View};

#[derive(Clone, Copy, Default)]
struct Digest([u8; 20]);

impl Digest {
    /// Takes in a member of an unordered collection.
    fn add(&mut self, bytes: &[u8]) {
        for (own, new) in self.0.iter_mut().zip(Sha1::digest(bytes)) {
            *own ^= new;
        }
    }

    /// Takes in the next part of a sequence.
    fn append(&mut self, bytes: &[u8]) {
        self.add(bytes);
        self.0 = Sha1::digest(self.0).into();
    }

    fn of(parts: &[&[u8]]) -> Self {
        let mut digest = Self::default();
        for part in parts {
            digest.append(part);
        }
        digest
    }

    fn with_value(mut self, entry: &Entry) -> Self {
        let type_number: u32 = match entry.kind() {
            Kind::String => 0,
            Kind::List => 1,
            Kind::Set => 2,
            Kind::SortedSet => 3,
            Kind::Hash => 4,
            Kind::Stream => 6,
        };
        self.append(&type_number.to_be_bytes());
        match entry.view() {
            View::String(bytes) => self.append(bytes),
            View::List(list) => list.for_each(|element| self.append(&element.text())),
            View::Set(set) => {
                for member in set.iter() {
                    self.add(&member.text());
                }
            }
            View::SortedSet(set) => set.iter().for_each(|(member, score)| {
                self.add(&Self::of(&[&member, &Text::double(score)]).0)
            }),
            View::Hash(hash) => hash.iter().for_each(|field| {
                let mut pair = Self::of(&[&field.name.text(), &field.value.text()]);
                if field.deadline.is_some() {
                    pair.add(b"!!hexpire!!");
                }
                self.add(&pair.0);
            }),
            View::Stream(stream) => stream.range(Id::MIN..=Id::MAX).for_each(|entry| {
                self.append(format!("{}.{}", entry.id.ms, entry.id.seq).as_bytes());
                entry.fields().flat_map(<[_; 2]>::from).for_each(|part| self.append(&part.text()));
            }),
        }
        if entry.deadline().is_some() {
            self.add(b"!!expire!!");
        }
        self
    }

    fn hex(self) -> String {
        hex::encode(self.0)
    }
}

pub fn of_everything(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    args.finish()?;
    let mut digest = Digest::default();
    for (index, db) in
        (0u32..).zip(call.engine.core.keyspace.databases()).filter(|(_, db)| !db.is_empty())
    {
        digest.append(&index.to_be_bytes());
        for entry in db.iter() {
            digest.add(&Digest::of(&[entry.key()]).with_value(entry).0);
        }
    }
    call.out().status(digest.hex());
    Ok(Flow::Done)
}

pub fn of_values(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    call.out().array(args.len());
    for key in args.rest().iter() {
        let digest = call.keys().db().get(key).map(|entry| Digest::default().with_value(entry));
        call.out().status(digest.unwrap_or_default().hex());
    }
    Ok(Flow::Done)
}
