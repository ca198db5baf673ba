//! What runs an actor, whichever it is: the machine's shape, its mailbox and outbox, and the actix shell.

mod machine;
mod mailbox;
mod outbox;
mod shell;

pub use machine::{BoxedMachine, Halt, Machine, Now, Work};
pub(super) use mailbox::Queue;
pub use mailbox::{Gauges, Mailbox};
pub use outbox::{Addressed, Chore, Envelope, Machines, Mailboxes, Outbox};
pub(super) use shell::{Alarm, Chores, Clock, Pulse, Shell};
