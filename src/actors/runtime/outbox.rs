//! Addressing: a message's type says which actor it is for.

use super::{BoxedMachine, Mailbox};
use crate::actors::messages::{
    Audience, Letter, Observation, ToCheckpoint, ToConsensus, ToExecution, ToLedger, ToNetwork,
    ToVerifier, ToViewChange, Transmit, VerifierToken,
};
use crate::crypto::PublicKey;
use crate::net::PeerMessage;
use crate::protocol::Header;

/// One machine for each place.
pub struct Machines {
    /// Votes and opens.
    pub consensus: BoxedMachine<ToConsensus>,
    /// Keeps the timers.
    pub view_change: BoxedMachine<ToViewChange>,
    /// Runs batches.
    pub execution: BoxedMachine<ToExecution>,
    /// Owns the log.
    pub ledger_writer: BoxedMachine<ToLedger>,
    /// Checks signatures.
    pub verifier: BoxedMachine<ToVerifier>,
    /// Writes the store and snapshots.
    pub checkpoint: BoxedMachine<ToCheckpoint>,
    /// Talks to peers and clients.
    pub network: BoxedMachine<ToNetwork>,
    /// For whichever machine replaces the verifier.
    pub verifier_token: VerifierToken,
    /// The last committed batch that the disks held.
    pub committed: Header,
}

/// The message type of one of the replica's seven places.
pub trait Addressed: Letter + Into<Envelope> + Sized {
    /// The place's name.
    const ACTOR: &'static str;
    /// The machine in this place.
    fn machine(machines: &mut Machines) -> &mut BoxedMachine<Self>;
    /// The mailbox of this place.
    fn mailbox(mailboxes: &mut Mailboxes) -> &mut Mailbox<Self>;
}

macro_rules! places {
    ($($variant:ident, $field:ident, $message:ty;)*) => {
        /// A message on its way.
        #[derive(Debug)]
        #[non_exhaustive]
        pub enum Envelope {
            $(
                /// For the actor of this name.
                $variant($message),
            )*
            /// For the sockets.
            Transmit(Transmit),
            /// For operators.
            Observation(Observation),
            /// For the pool.
            Chore(Chore),
        }

        /// Every actor's mailbox.
        #[derive(Clone)]
        #[non_exhaustive]
        pub struct Mailboxes {
            $(
                /// The mailbox of the actor of this name.
                pub $field: Mailbox<$message>,
            )*
            /// Commands to the sockets.
            pub transport: Mailbox<Transmit>,
            /// What operators are told.
            pub observer: Mailbox<Observation>,
        }

        impl Mailboxes {
            /// Puts a message in its actor's mailbox. A chore is done here and now.
            pub fn deliver(&self, envelope: Envelope) {
                match envelope {
                    $(Envelope::$variant(message) => self.$field.send(message),)*
                    Envelope::Transmit(command) => self.transport.send(command),
                    Envelope::Observation(observation) => self.observer.send(observation),
                    Envelope::Chore(chore) => chore.run().drain().for_each(|sent| self.deliver(sent)),
                }
            }
        }

        $(
            impl From<$message> for Envelope {
                fn from(message: $message) -> Envelope {
                    Envelope::$variant(message)
                }
            }

            impl Addressed for $message {
                const ACTOR: &'static str = stringify!($field);
                fn machine(machines: &mut Machines) -> &mut BoxedMachine<Self> {
                    &mut machines.$field
                }
                fn mailbox(mailboxes: &mut Mailboxes) -> &mut Mailbox<Self> {
                    &mut mailboxes.$field
                }
            }
        )*
    };
}

places! {
    Consensus, consensus, ToConsensus;
    ViewChange, view_change, ToViewChange;
    Execution, execution, ToExecution;
    Ledger, ledger_writer, ToLedger;
    Verifier, verifier, ToVerifier;
    Checkpoint, checkpoint, ToCheckpoint;
    Network, network, ToNetwork;
}

impl From<Transmit> for Envelope {
    fn from(command: Transmit) -> Envelope {
        Envelope::Transmit(command)
    }
}

impl From<Observation> for Envelope {
    fn from(observation: Observation) -> Envelope {
        Envelope::Observation(observation)
    }
}

impl From<Chore> for Envelope {
    fn from(chore: Chore) -> Envelope {
        Envelope::Chore(chore)
    }
}

/// Computation that would hold an actor up, and so is done on the pool while the actor carries on.
/// What it sends is in no order with what the actor sends later. The actor must keep its chores few.
pub struct Chore {
    work: Box<dyn FnOnce(&mut Outbox) + Send>,
    pub(super) lane: Lane,
}

/// Which threads do a chore.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Lane {
    Pool,
    Aside,
    Cold,
}

impl Chore {
    /// Wraps `work`, which must not wait for anything.
    pub fn new(work: impl FnOnce(&mut Outbox) + Send + 'static) -> Chore {
        Chore { work: Box::new(work), lane: Lane::Pool }
    }

    /// The same, for work whose length a client chooses. It gets a thread beside the pool, so that no
    /// signature waits behind it.
    pub(in crate::actors) fn aside(work: impl FnOnce(&mut Outbox) + Send + 'static) -> Chore {
        Chore { work: Box::new(work), lane: Lane::Aside }
    }

    /// The same, for work on the cold folder. It has threads of its own, and may wait for ever.
    pub(in crate::actors) fn cold(work: impl FnOnce(&mut Outbox) + Send + 'static) -> Chore {
        Chore { work: Box::new(work), lane: Lane::Cold }
    }

    /// Whether it works on the cold folder, which a simulator may have hang.
    #[doc(hidden)]
    pub fn is_cold(&self) -> bool {
        self.lane == Lane::Cold
    }

    /// Does it, and returns what it sent.
    pub fn run(self) -> Outbox {
        let mut out = Outbox::default();
        (self.work)(&mut out);
        out
    }
}

impl std::fmt::Debug for Chore {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str("Chore")
    }
}

/// What a machine wants sent. Messages from one actor to another arrive in order.
#[derive(Debug, Default)]
pub struct Outbox(Vec<Envelope>);

impl Outbox {
    /// Sends `message` to the actor that takes its type.
    pub fn send(&mut self, message: impl Into<Envelope>) {
        self.0.push(message.into());
    }

    /// Sends `message` to one other replica.
    pub fn send_to(&mut self, peer: PublicKey, message: PeerMessage) {
        self.send(ToNetwork::ToPeers(Audience::One(peer), message));
    }

    /// Takes everything out, in order.
    pub fn drain(&mut self) -> impl Iterator<Item = Envelope> {
        self.0.drain(..)
    }
}
