//! A toy server around the state machine. Its data is a hash of the writes to each of two databases.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::mem;

use rand::{Rng as _, SeedableRng};

use crate::client::{ClientId, Clients, Endpoints, Role};
use crate::collections::Rng;
use crate::config::Config;
use crate::replication::{
    Action, Disk, Medium, Moment, Offer, Position, ReplicationState, Report, Stage, request,
};
use crate::resp::{Argv, Batch, Limits, Progress, Words};
use crate::sys::clock::Millis;
use crate::text::number;

pub type Data = [u64; 2];

/// One end of a connection.
#[derive(Default)]
pub struct End {
    pub input: Vec<u8>,
    pub is_closed: bool,
    is_stream: bool,
    db: usize,
    transaction: Option<Vec<Argv>>,
    snapshot: Option<(Offer, Vec<u8>)>,
}

pub struct Node {
    pub machine: ReplicationState,
    pub clients: Clients,
    pub config: Config,
    pub data: Data,
    pub ends: BTreeMap<ClientId, End>,
    /// Links to open, and the port that each leads to.
    pub dials: Vec<(ClientId, u16)>,
    pub is_paused: bool,
    /// The snapshot that a child is writing, and the mark if it goes directly.
    child: Option<(Vec<u8>, Option<String>)>,
}

fn write(data: &mut Data, db: usize, value: &[u8]) {
    let mut hasher = DefaultHasher::new();
    (data[db], value).hash(&mut hasher);
    data[db] = hasher.finish();
}

/// Removes the whole requests from the start of `input`, and returns each with its bytes.
fn take_requests(input: &mut Vec<u8>) -> Vec<(Argv, Vec<u8>)> {
    let mut batch = Batch::default();
    let mut found = Vec::new();
    let mut start = 0;
    let limits = Limits { max_bulk_len: 1 << 20, authenticated: true };
    loop {
        let rest = &input[start..];
        batch.parse(rest, limits, &mut Progress::default()).expect("a sound stream");
        let mut last = 0;
        for (words, end) in batch.iter(rest) {
            found.push((words.into(), rest[mem::replace(&mut last, end)..end].to_vec()));
        }
        start += last;
        if batch.is_empty() {
            input.drain(..start);
            return found;
        }
    }
}

impl Node {
    pub fn new(config: Config, rng: &mut Rng, now: Millis) -> Self {
        Self {
            machine: ReplicationState::new(Rng::from_rng(rng), now),
            clients: Clients::default(),
            config,
            data: Data::default(),
            ends: BTreeMap::new(),
            dials: Vec::new(),
            is_paused: false,
            child: None,
        }
    }

    pub fn open(&mut self) -> ClientId {
        let id = self.clients.add(Role::Normal, Endpoints::None, -1, 0);
        self.ends.insert(id, End::default());
        id
    }

    pub fn close(&mut self, id: ClientId, now: Millis) {
        self.machine.closed(id, None, now);
        self.clients.remove(id);
        self.ends.remove(&id);
    }

    pub fn accepts_writes(&self) -> bool {
        self.machine.master_link().is_none() && !self.is_paused
    }

    /// Runs a client's write or transaction.
    pub fn run_writes(&mut self, rng: &mut Rng) {
        let mut commands = Vec::new();
        for _ in 0..rng.random_range(1..=3) {
            let len = if rng.random_ratio(1, 12) { 20_000 } else { 20 };
            let db = rng.random_range(..2usize);
            let value = vec![rng.random(); len];
            write(&mut self.data, db, &value);
            commands.push((Some(db), request([b"W", &value[..]])));
        }
        if commands.len() > 1 {
            commands.insert(0, (None, request(["MULTI"])));
            commands.push((None, request(["EXEC"])));
        }
        if self.machine.is_producing() {
            for (db, command) in &commands {
                self.machine.history.produce(*db, command);
            }
        }
    }

    pub fn turn(&mut self, now: Millis, rng: &mut Rng) {
        self.act();
        for id in self.ends.keys().copied().collect::<Vec<_>>() {
            if self.machine.is_link(id) {
                self.read_master(id, now);
            } else if !self.ends[&id].is_closed {
                self.read_replica(id, now);
            }
            self.act();
        }
        self.machine.failover_cron(now);
        let freezes_offset = false;
        self.machine.tick(Moment { now, config: &self.config }, freezes_offset);
        self.machine.report(Disk::default());
        self.child_cron(now, rng);
        self.act();
        self.machine.hand_out(&mut self.clients, Moment { now, config: &self.config });
        self.act();
    }

    fn send(&mut self, id: ClientId, bytes: &[u8]) {
        if let Some(client) = self.clients.get_mut(id) {
            client.reply().raw(bytes);
        }
    }

    fn act(&mut self) {
        while let Some(action) = self.machine.next_action() {
            match action {
                Action::Dial { port, .. } => {
                    let id = self.open();
                    self.machine.dialled(id);
                    self.dials.push((id, port));
                }
                Action::Send(id, bytes) => self.send(id, &bytes),
                Action::Close(id) => {
                    if let Some(end) = self.ends.get_mut(&id) {
                        end.is_closed = true;
                    }
                }
                Action::Receive(id, offer) => self.end(id).snapshot = Some((offer, Vec::new())),
                Action::Apply(id) => {
                    let db = self.machine.history.position().expect("a history").db;
                    self.end(id).is_stream = true;
                    self.end(id).db = db;
                }
                Action::RoleChanged => {}
                Action::ResumeWrites => self.is_paused = false,
            }
        }
    }

    fn end(&mut self, id: ClientId) -> &mut End {
        self.ends.get_mut(&id).expect("an open connection")
    }

    fn read_master(&mut self, id: ClientId, now: Millis) {
        let mut input = mem::take(&mut self.end(id).input);
        let moment = Moment { now, config: &self.config };
        input.drain(..self.machine.negotiate(id, &input, self.data != Data::default(), moment));
        self.act();
        if let Some(piece) = self.machine.take_snapshot(id, &input) {
            let (offer, bytes) = self.end(id).snapshot.as_mut().expect("an announcement");
            bytes.extend(piece.bytes);
            if piece.is_last {
                let [first, second, db] =
                    [0, 8, 16].map(|at| u64::from_le_bytes(bytes[at..at + 8].try_into().unwrap()));
                let position = Position { db: db as usize, ..offer.position };
                self.machine.abandon_history();
                self.data = [first, second];
                self.machine.snapshot_loaded(id, position, now);
                self.act();
            }
            input.drain(..piece.consumed);
        }
        if self.end(id).is_stream {
            for (words, bytes) in take_requests(&mut input) {
                self.apply(id, words, &bytes);
            }
        }
        self.end(id).input = input;
    }

    fn apply(&mut self, id: ClientId, command: Argv, bytes: &[u8]) {
        let end = self.ends.get_mut(&id).expect("a link");
        let due = match (&command.words()[0], &mut end.transaction) {
            (b"MULTI", transaction) => transaction.replace(Vec::new()),
            (b"EXEC", transaction) => transaction.take(),
            (_, Some(queued)) => {
                queued.push(command);
                None
            }
            _ => Some(vec![command]),
        };
        for words in due.iter().flatten().map(Argv::words) {
            match &words[0] {
                b"SELECT" => end.db = number::parse_int(&words[1]).unwrap() as usize,
                b"W" => write(&mut self.data, end.db, &words[1]),
                b"REPLCONF" => self.machine.request_report(),
                other => assert_eq!(other, b"ping"),
            }
        }
        match end.transaction {
            Some(_) => self.machine.applied(&[], end.db, bytes),
            None => self.machine.applied(bytes, end.db, &[]),
        }
    }

    fn read_replica(&mut self, id: ClientId, now: Millis) {
        for (command, _) in take_requests(&mut self.end(id).input) {
            let words = command.words();
            let number = || number::parse_int(&words[2]).expect("a number");
            match (&words[0], words.get(1).unwrap_or_default()) {
                (b"PSYNC", _) => self.psync(id, words, number(), now),
                (_, b"ACK") => {
                    self.machine.acknowledge(
                        id,
                        Report { offset: number(), ..Report::default() },
                        now,
                    );
                }
                (_, option) => {
                    let introduction = self.machine.introductions.entry(id).or_default();
                    introduction.reads_marks = true;
                    introduction.follows_renames = true;
                    if option == b"listening-port" {
                        introduction.port = number() as u16;
                    }
                    self.send(id, b"+OK\r\n");
                }
            }
        }
    }

    fn psync(&mut self, id: ClientId, words: Words<'_>, next: i64, now: Millis) {
        if words.len() > 3
            && !(self.machine.history.id().matches(&words[1]) && self.machine.promote(now))
        {
            self.send(id, b"-ERR not a replica of yours\r\n");
        } else if self.machine.failover().is_some()
            || self.machine.master_link().is_some_and(|it| !it.is_up())
        {
            self.send(id, b"-NOMASTERLINK not now\r\n");
        } else {
            self.machine.admit(id, "host".into(), Some((&words[1], next)), now);
        }
    }

    /// A child takes a few turns, during which the data moves on.
    fn child_cron(&mut self, now: Millis, rng: &mut Rng) {
        if let Some((mut bytes, mark)) = self.child.take_if(|_| rng.random_ratio(1, 4)) {
            let replicas = match &mark {
                Some(_) => self.machine.replicas.at_stage(Stage::ReceivingDirectly),
                None => self.machine.file_ready(bytes.len() as u64, now),
            };
            self.act();
            bytes.extend(mark.unwrap_or_default().bytes());
            for id in replicas {
                self.send(id, &bytes);
                self.machine.snapshot_sent(id, &mut self.clients, now);
            }
        }
        let due = self.machine.due_snapshot(Moment { now, config: &self.config });
        if let Some(medium) = due.filter(|_| self.child.is_none()) {
            let db = self.machine.history.position().map_or(0, |position| position.db as u64);
            let bytes = [self.data[0], self.data[1], db].map(u64::to_le_bytes).concat();
            let mark = self.machine.snapshot_started(medium);
            self.child = Some((bytes, (medium == Medium::Direct).then_some(mark)));
        }
    }
}
