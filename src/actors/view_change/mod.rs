//! View change: timers, suspicion, and choosing the lock to extend. It only advises consensus.

mod new_view;
mod timers;

pub use crate::actors::messages::{Progress, ToViewChange};
pub use new_view::choose;

use crate::actors::messages::{LeaveReason, NewView, ToConsensus};
use crate::actors::runtime::{Halt, Machine, Now, Outbox, Work};
use crate::protocol::{BatchId, Epoch, ReplicaId, Tail, View, ViewChange};
use std::collections::BTreeMap;
use timers::{Timers, Verdict};

/// The standard view-change machine.
#[derive(Default)]
pub struct ViewChanger {
    progress: Option<Progress>,
    timers: Timers,
    /// The highest view that each other replica is known to have reached.
    views: BTreeMap<ReplicaId, View>,
    /// For views that we lead. Of each replica only the lowest and the highest are kept.
    changes: BTreeMap<ReplicaId, BTreeMap<View, (ViewChange, Tail)>>,
    advised: Option<View>,
}

impl ViewChanger {
    fn on_progress(&mut self, progress: Progress, now: Now) {
        if self.progress.as_ref().is_some_and(|earlier| earlier.epoch.id != progress.epoch.id) {
            *self = ViewChanger::default();
        }
        self.timers.observe(self.progress.as_ref(), &progress, now.monotonic);
        self.changes
            .values_mut()
            .for_each(|changes| changes.retain(|view, _| *view >= progress.view));
        self.progress = Some(progress);
    }

    fn on_heard(&mut self, configuration: BatchId, replica: ReplicaId, view: View, now: Now) {
        let Some(progress) = self
            .progress
            .as_ref()
            .filter(|progress| progress.epoch.id == configuration && progress.me != Some(replica))
        else {
            return;
        };
        let known = self.views.entry(replica).or_default();
        *known = view.max(*known);
        if view == progress.view && replica == progress.epoch.configuration.primary(view) {
            self.timers.heard_primary(now.monotonic);
        }
    }

    fn on_view_change(&mut self, configuration: BatchId, change: ViewChange, tail: Tail, now: Now) {
        self.on_heard(configuration, change.replica, change.view, now);
        let Some(progress) =
            self.progress.as_ref().filter(|progress| progress.epoch.id == configuration)
        else {
            return;
        };
        if change.view >= progress.view
            && progress.me == Some(progress.epoch.configuration.primary(change.view))
        {
            let changes = self.changes.entry(change.replica).or_default();
            changes.entry(change.view).or_insert((change, tail));
            if let Some(middle) = changes.keys().nth(1).copied().filter(|_| changes.len() > 2) {
                changes.remove(&middle);
            }
        }
    }

    /// The highest view that f+1 others have reached, and so one correct replica.
    fn vouched_view(&self, epoch: &Epoch) -> View {
        let mut views: Vec<View> = self.views.values().copied().collect();
        views.sort();
        views.into_iter().nth_back(epoch.configuration.faults()).unwrap_or_default()
    }

    fn advise(&mut self, progress: &Progress, out: &mut Outbox) {
        let changes = self.changes.values().filter_map(|changes| changes.get(&progress.view));
        if self.advised != Some(progress.view)
            && let Some((view_changes, tail)) =
                choose(changes, progress.epoch.configuration.quorum())
        {
            self.advised = Some(progress.view);
            out.send(ToConsensus::NewView(Box::new(NewView {
                configuration: progress.epoch.id,
                view: progress.view,
                view_changes,
                tail,
            })));
        }
    }
}

impl Machine for ViewChanger {
    type Message = ToViewChange;

    fn handle(&mut self, message: ToViewChange, now: Now, _: &mut Outbox) -> Result<(), Halt> {
        match message {
            ToViewChange::Progress(progress) => self.on_progress(progress, now),
            ToViewChange::Heard { configuration, replica, view } => {
                self.on_heard(configuration, replica, view, now)
            }
            ToViewChange::Own { configuration, change, tail } => {
                self.on_view_change(configuration, change, tail, now)
            }
            ToViewChange::Peer(message) => {
                let (configuration, change, tail) = message.into_inner();
                self.on_view_change(configuration, change, tail, now);
            }
        }
        Ok(())
    }

    fn settle(&mut self, now: Now, out: &mut Outbox) -> Result<Work, Halt> {
        let Some(progress) = self.progress.clone() else { return Ok(Work::Done) };
        let (epoch, view) = (&progress.epoch, progress.view);
        let leave = |view: View, reason: LeaveReason| ToConsensus::Leave {
            configuration: epoch.id,
            view,
            reason,
        };
        if self.vouched_view(epoch) > view {
            out.send(leave(self.vouched_view(epoch), LeaveReason::OthersAhead));
        }
        self.advise(&progress, out);
        // Without a quorum here no view could work, and running ahead alone would only delay recovery.
        let has_quorum = 1 + self.views.values().filter(|reached| **reached >= view).count()
            >= epoch.configuration.quorum();
        match self.timers.check(&progress, has_quorum, now.monotonic) {
            Verdict::Wait => {}
            Verdict::Forward => out.send(ToConsensus::Forward),
            Verdict::Leave(reason) => out.send(leave(view + 1, reason)),
        }
        Ok(Work::Done)
    }
}
