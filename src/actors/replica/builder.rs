//! Wires the actors into a running replica. Any of them, and any mailbox, can be replaced first.

use super::vitals::Vitals;
use super::wiring::{Place, TICKS, Wiring};
use super::{Instruments, Parts, ReplicaSettings};
use crate::actors::ledger_writer::Cold;
use crate::actors::messages::{Observation, VerifierToken};
use crate::actors::network::transport::{ConnectionLimits, Transport};
use crate::actors::runtime::{
    Addressed, Alarm, BoxedMachine, Chores, Clock, Halt, Machine, Machines, Mailbox, Mailboxes,
    Now, Outbox,
};
use crate::data::DataFolder;
use crate::disk::Folder;
use crate::execution::{Application, apps};
use crate::files::{self, FileError};
use crate::kv::{LmdbStore, StoreError};
use crate::ledger::{Ledger, LedgerError};
use crate::net::Endpoint;
use crate::priority::Priority;
use crate::protocol::Lineage;
use crate::signatures::SignaturePool;
use actix::Arbiter;
use std::marker::PhantomData;
use std::net::TcpListener;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;
use tokio::sync::mpsc;

/// Why a replica cannot start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// A file or setting is wrong.
    #[error(transparent)]
    File(#[from] FileError),
    /// The log cannot be opened.
    #[error(transparent)]
    Ledger(#[from] LedgerError),
    /// The store cannot be opened.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// An actor could not be made.
    #[error(transparent)]
    Halted(#[from] Halt),
    /// It was voted out; this is its data folder.
    #[error(
        "this replica has retired and deleted its key. Its ledger stays in {0}; keep it for audits"
    )]
    Retired(PathBuf),
}

/// A replica that has its files, its ports and its standard actors, but does not run yet.
pub struct ReplicaBuilder {
    settings: ReplicaSettings,
    parts: Parts,
    machines: Machines,
    decorators: Vec<Decorator>,
    chores: Chores,
    listeners: [TcpListener; 2],
    limits: ConnectionLimits,
    lock: files::FolderLock,
}

/// A replica whose actors are running. Dropping it stops them.
pub struct RunningReplica {
    settings: ReplicaSettings,
    threads: Vec<Arbiter>,
    halts: mpsc::Receiver<Halt>,
    instruments: Instruments,
    _lock: files::FolderLock,
}

impl ReplicaBuilder {
    /// Opens a replica of the built-in application that its genesis names.
    pub fn open(settings: ReplicaSettings) -> Result<ReplicaBuilder, StartError> {
        let name = files::read_genesis(&settings.genesis)?.genesis().application.name.clone();
        let unknown = || {
            FileError::content(
                &settings.genesis,
                format!(
                    "`application.name` is \"{}\", which is not built in; run the program that has it",
                    crate::text::printable(&name)
                ),
            )
        };
        let application = apps::built_in(&name).ok_or_else(unknown)?;
        ReplicaBuilder::open_with(settings, application)
    }

    /// Opens a replica of `application`: takes the lock and the ports, and recovers from disk.
    pub fn open_with(
        settings: ReplicaSettings,
        application: Arc<dyn Application>,
    ) -> Result<ReplicaBuilder, StartError> {
        let (data, source) = (DataFolder::at(&settings.data), &settings.source);
        if data.retired_marker().exists() {
            delete_key(&settings)?;
            return Err(StartError::Retired(settings.data));
        }
        let (lineage, key) = settings.identity()?;
        let key = Arc::new(key);
        let limits_in = |lineage: &Lineage| {
            let replicas = lineage.current().configuration.replicas.len();
            ConnectionLimits::affordable(settings.max_clients, replicas)
                .map_err(|problem| FileError::content(source, problem))
        };
        limits_in(&lineage)?;
        data.check_runnable()?;
        let lock = files::lock_folder(&settings.data)?;
        // A ledger of a newer release is refused before anything beside it is changed.
        let ledger_disk = Arc::new(Folder::existing(&data.ledger()));
        Ledger::check_format(ledger_disk.clone())
            .map_err(|error| FileError::content(source, error))?;
        data.check_state_format()?;
        // The service may have grown since the genesis. Recovery says what is wrong with a ledger.
        let known = Ledger::peek(ledger_disk.clone(), &lineage, key.public());
        let limits = limits_in(known.as_ref().unwrap_or(&lineage))?;
        limits.shortage().inspect(|shortage| tracing::warn!("{shortage}"));
        let store = Arc::new(LmdbStore::open_checked(
            &data.store(),
            (settings.store_map_mb as usize) << 20,
        )?);
        let listeners = [
            settings.listen("peer_listen", &settings.peer_listen)?,
            settings.listen("client_listen", &settings.client_listen)?,
        ];
        let chores = SignaturePool::new(settings.verifier_threads.into())
            .and_then(|pool| Chores::new(Arc::new(pool)))
            .map_err(|error| FileError::content(source, format!("`verifier_threads`: {error}")))?;
        let parts = Parts {
            key,
            lineage,
            application,
            store,
            ledger_disk,
            checkpoint_disk: Arc::new(
                Folder::create(&data.checkpoints()).map_err(StoreError::from)?,
            ),
            proof_disk: Arc::new(Folder::create(&data.proofs()).map_err(StoreError::from)?),
            signatures: chores.pool.clone(),
            segment_bytes: settings.segment_bytes(),
            join: settings.join.clone(),
        };
        if let Some(cold) = &settings.cold {
            data.link_cold(cold)
                .map_err(|error| FileError::content(source, format!("`cold`: {error}")))?;
        }
        let cold = Cold {
            disk: Arc::new(Folder::write_once(&settings.cold_folder())),
            keep_bytes: settings.keep_bytes(),
        };
        let machines = Machines::assemble_with(&parts, Some(cold))
            .map_err(|halt| FileError::content(source, halt))?;
        Ok(ReplicaBuilder {
            settings,
            parts,
            machines,
            decorators: Vec::new(),
            chores,
            listeners,
            limits,
            lock,
        })
    }

    /// The key, genesis and storage, for a replacement actor to use.
    pub fn parts(&self) -> &Parts {
        &self.parts
    }

    /// The last committed batch on disk, from which a replacement actor starts.
    pub fn committed(&self) -> &crate::protocol::Header {
        &self.machines.committed
    }

    /// The right to vouch for signatures, for a replacement verifier.
    pub fn verifier_token(&self) -> VerifierToken {
        self.machines.verifier_token.clone()
    }

    /// Fills the place that takes messages `M` with what `replace` makes of the machine now there.
    pub fn replace<M: Addressed, R: Machine<Message = M> + 'static>(
        mut self,
        replace: impl FnOnce(BoxedMachine<M>) -> R,
    ) -> ReplicaBuilder {
        let place = M::machine(&mut self.machines);
        *place = Box::new(replace(std::mem::replace(place, Box::new(Vacant(PhantomData)))));
        self
    }

    /// Sends all messages `M` to what `decorate` makes of their mailbox.
    pub fn decorate<M: Addressed>(
        mut self,
        decorate: impl FnOnce(Mailbox<M>) -> Mailbox<M> + 'static,
    ) -> ReplicaBuilder {
        self.decorators.push(Box::new(|mailboxes| {
            let mailbox = M::mailbox(mailboxes);
            *mailbox = decorate(mailbox.clone());
        }));
        self
    }

    /// Also sends every observation to `observe`, on the thread of the actor that made it.
    pub fn observe(
        mut self,
        observe: impl Fn(&Observation) + Send + Sync + 'static,
    ) -> ReplicaBuilder {
        self.decorators.push(Box::new(|mailboxes| {
            let others = mailboxes.observer.clone();
            mailboxes.observer = Mailbox::new(move |observation| {
                observe(&observation);
                others.send(observation);
            });
        }));
        self
    }

    /// The settings that the replica was opened with.
    pub fn settings(&self) -> &ReplicaSettings {
        &self.settings
    }

    pub(crate) fn limits(&self) -> ConnectionLimits {
        self.limits
    }

    /// Starts the actors. An actix system must be running.
    pub fn start(self) -> RunningReplica {
        let ReplicaBuilder {
            settings,
            parts,
            machines,
            decorators,
            chores,
            listeners,
            limits,
            lock,
        } = self;
        let (alarm, halts) = mpsc::channel(1);
        let mut wiring = Wiring {
            alarm: Alarm(alarm),
            chores,
            clock: Clock(Instant::now()),
            places: Vec::new(),
            launches: Vec::new(),
        };
        let transport = Transport::new(Endpoint::new(&parts.key, *parts.lineage.service()), limits);
        let vitals = Vitals::new(parts.key.public(), parts.lineage, transport.clone(), limits);
        let (sockets, annotator, observer) = (transport.clone(), vitals.clone(), vitals.clone());
        // A hop between threads costs a hundred times one within, so the light actors share thread 0.
        let mut mailboxes = Mailboxes {
            network: wiring.place(0, machines.network),
            consensus: wiring.place(0, machines.consensus),
            view_change: wiring.place(0, machines.view_change),
            verifier: wiring.place(0, machines.verifier),
            execution: wiring.place(1, machines.execution),
            ledger_writer: wiring.place(2, machines.ledger_writer),
            checkpoint: wiring.place(3, machines.checkpoint),
            transport: Mailbox::new(move |command| sockets.obey(annotator.annotate(command))),
            observer: Mailbox::new(move |observation| observer.observe(&observation)),
        };
        decorators.into_iter().for_each(|decorate| decorate(&mut mailboxes));
        let mut threads: Vec<Arbiter> = TICKS.iter().map(|_| Arbiter::new()).collect();
        threads[3].spawn_fn(|| Priority::Checkpoints.adopt());
        for (thread, launch) in wiring.launches {
            let mailboxes = Arc::new(mailboxes.clone());
            threads[thread].spawn_fn(move || launch(mailboxes));
        }
        let watcher = Arbiter::new();
        watcher.spawn(vitals.clone().watch(wiring.places.clone()));
        watcher.spawn(vitals.clone().watch_disk(DataFolder::at(&settings.data)));
        threads.push(watcher);
        let instruments = Instruments {
            places: wiring.places,
            pool: Place {
                actor: "signature_pool",
                implementation: std::any::type_name::<SignaturePool>(),
                thread: TICKS.len(),
                gauges: wiring.chores.gauges,
                pulse: Arc::default(),
            },
            mailboxes: mailboxes.clone(),
            transport: transport.clone(),
            vitals,
        };
        let alarm = wiring.alarm;
        threads[0].spawn(async move {
            match listeners.map(tokio::net::TcpListener::from_std) {
                [Ok(peers), Ok(clients)] => transport.run(mailboxes.network, peers, clients).await,
                [Err(error), _] | [_, Err(error)] => {
                    alarm.raise(Halt::Failed(format!("cannot listen: {error}")))
                }
            }
        });
        RunningReplica { settings, threads, halts, instruments, _lock: lock }
    }
}

impl RunningReplica {
    /// Ways to look inside.
    pub fn instruments(&self) -> Instruments {
        self.instruments.clone()
    }

    /// Waits until an actor halts or dies. The process should then end. A replica that has
    /// retired deletes its key first.
    pub async fn halted(&mut self) -> Halt {
        let halt = self
            .halts
            .recv()
            .await
            .unwrap_or_else(|| Halt::Failed("every actor has stopped".into()));
        if halt != Halt::Retired {
            return halt;
        }
        let marker = DataFolder::at(&self.settings.data).retired_marker();
        let retired =
            files::create_text(&marker, "This replica has retired. Keep its ledger for audits.\n")
                .and_then(|()| delete_key(&self.settings));
        retired.map_or_else(|error| Halt::Failed(error.to_string()), |()| halt)
    }
}

impl Drop for RunningReplica {
    fn drop(&mut self) {
        for thread in &self.threads {
            thread.stop();
        }
        // The lock must outlast every write.
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}

type Decorator = Box<dyn FnOnce(&mut Mailboxes)>;
/// Holds a place for the moment in which its machine is being replaced.
struct Vacant<M>(PhantomData<M>);

impl<M: Addressed> Machine for Vacant<M> {
    type Message = M;

    fn handle(&mut self, _: M, _: Now, _: &mut Outbox) -> Result<(), Halt> {
        Err(Halt::Failed(format!("nothing fills the place of the {} actor", M::ACTOR)))
    }
}

fn delete_key(settings: &ReplicaSettings) -> Result<(), FileError> {
    match std::fs::remove_file(&settings.key) {
        Err(error) if error.kind() != std::io::ErrorKind::NotFound => {
            Err(FileError::Write(settings.key.clone(), error))
        }
        _ => Ok(()),
    }
}
