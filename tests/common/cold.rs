//! A cold folder in memory, and a ledger writer that has one, driven by hand.

use super::founders::replica_key;
use super::memory::{CheckedOnce, MemoryDisk, MemoryStore, Power};
use iaccf::actors::consensus::ToConsensus;
use iaccf::actors::ledger_writer::{Cold, ToLedger};
use iaccf::actors::network::{ConnectionId, ToNetwork};
use iaccf::actors::{
    BoxedMachine, Chore, ColdStatus, Envelope, Halt, Machines, Millis, Now, Observation, Outbox,
    Parts, Work,
};
use iaccf::disk::{Disk, DiskFile};
use iaccf::execution::apps::Kv;
use iaccf::net::{ClientMessage, ServerMessage};
use iaccf::protocol::{BatchId, Lineage, SeqNo};
use std::cell::Cell;
use std::io;
use std::sync::{Arc, Mutex};

thread_local!(static IS_IN_TURN: Cell<bool> = const { Cell::new(false) });

/// Runs an actor's `turn`, in which it must not touch a cold folder.
pub fn as_actor<T>(turn: impl FnOnce() -> T) -> T {
    IS_IN_TURN.set(true);
    let done = turn();
    IS_IN_TURN.set(false);
    done
}

/// A path at which any disk may be mounted, or none.
pub struct Mount(Mutex<Option<Arc<dyn Disk>>>);

impl Mount {
    pub fn of(disk: Arc<dyn Disk>) -> Arc<Mount> {
        Arc::new(Mount(Mutex::new(Some(disk))))
    }

    pub fn put(&self, disk: Option<Arc<dyn Disk>>) {
        *self.0.lock().unwrap() = disk;
    }

    fn disk(&self) -> io::Result<Arc<dyn Disk>> {
        assert!(!IS_IN_TURN.replace(false), "an actor touched the cold folder, which may hang");
        self.0.lock().unwrap().clone().ok_or(io::ErrorKind::NotFound.into())
    }
}

impl Disk for Mount {
    fn open(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        self.disk()?.open(name)
    }

    fn open_or_create(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        self.disk()?.open_or_create(name)
    }

    fn list(&self) -> io::Result<Vec<String>> {
        self.disk()?.list()
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.disk()?.rename(from, to)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.disk()?.remove(name)
    }
}

/// The ledger writer of replica 0.
pub struct Keeper {
    pub mount: Arc<Mount>,
    /// While this holds, no chore on the cold folder ends.
    pub hangs: bool,
    pub status: ColdStatus,
    /// The batches that it wants from its peers.
    pub damaged: Vec<(SeqNo, BatchId)>,
    /// Whatever else it has sent.
    pub sent: Vec<Envelope>,
    machine: BoxedMachine<ToLedger>,
    chores: Vec<Chore>,
    now: Millis,
}

impl Keeper {
    /// It keeps as little at hand as it can.
    pub fn start(
        lineage: &Lineage,
        log: &Arc<MemoryDisk>,
        cold: Option<Arc<dyn Disk>>,
    ) -> Result<Keeper, Halt> {
        let parts = Parts {
            key: replica_key(0).clone(),
            lineage: lineage.founding(),
            application: Arc::new(Kv),
            store: MemoryStore::on(&Power::default()),
            ledger_disk: log.clone(),
            checkpoint_disk: Arc::new(MemoryDisk::default()),
            proof_disk: Arc::new(MemoryDisk::default()),
            signatures: Arc::new(CheckedOnce::default()),
            segment_bytes: 1 << 20,
            join: Vec::new(),
        };
        let mount = Arc::new(Mount(Mutex::new(cold)));
        let cold = Cold { disk: mount.clone(), keep_bytes: Some(1) };
        Ok(Keeper {
            machine: Machines::assemble_with(&parts, Some(cold))?.ledger_writer,
            mount,
            hangs: false,
            status: ColdStatus::default(),
            damaged: Vec::new(),
            sent: Vec::new(),
            chores: Vec::new(),
            now: 0,
        })
    }

    /// Hands it `message`, or a tick, and runs until it is quiet.
    pub fn turn(&mut self, message: Option<ToLedger>) -> Result<(), Halt> {
        let (now, mut out) = (Now { monotonic: self.now, wall: 0 }, Outbox::default());
        as_actor(|| {
            match message {
                Some(message) => self.machine.handle(message, now, &mut out)?,
                None => self.machine.tick(now, &mut out)?,
            }
            while self.machine.settle(now, &mut out)? == Work::More {}
            Ok::<_, Halt>(())
        })?;
        self.deliver(out)?;
        while !self.hangs
            && let Some(chore) = self.chores.pop()
        {
            self.deliver(chore.run())?;
        }
        Ok(())
    }

    fn deliver(&mut self, mut out: Outbox) -> Result<(), Halt> {
        for envelope in out.drain() {
            match envelope {
                Envelope::Chore(chore) => self.chores.push(chore),
                Envelope::Ledger(message) => self.turn(Some(message))?,
                Envelope::Observation(Observation::Cold(status)) => self.status = status,
                Envelope::Consensus(ToConsensus::Damaged(batches)) => self.damaged = batches,
                other => self.sent.push(other),
            }
        }
        Ok(())
    }

    pub fn run_for(&mut self, seconds: u64) -> Result<(), Halt> {
        (0..seconds).try_for_each(|_| {
            self.now += 1000;
            self.turn(None)
        })
    }

    /// What it tells a client, within ten seconds.
    pub fn ask(&mut self, question: ClientMessage) -> ServerMessage {
        self.sent.clear();
        self.turn(Some(ToLedger::ServeClient(ConnectionId(0), question))).unwrap();
        for _ in 0..10 {
            while let Some(sent) = self.sent.pop() {
                if let Envelope::Network(ToNetwork::ToClient(_, answer)) = sent {
                    return answer;
                }
            }
            self.run_for(1).unwrap();
        }
        panic!("there was no answer")
    }
}

/// The names of the cold files on `disk`.
pub fn cold_files(disk: &MemoryDisk) -> Vec<String> {
    disk.list().unwrap().into_iter().filter(|name| name.ends_with(".zst")).collect()
}
