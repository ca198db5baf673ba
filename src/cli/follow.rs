//! What the commands that follow a live service share.

use super::output::Printer;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

const MAX_NOTES: usize = 1024;

/// Whether SIGTERM or Ctrl-C has come.
pub(super) struct Stopping(Arc<AtomicBool>);

impl Stopping {
    pub fn listen() -> std::io::Result<Stopping> {
        let (signal, stopping) = (super::replica::stop_signal()?, Arc::new(AtomicBool::new(false)));
        let shared = stopping.clone();
        tokio::spawn(async move {
            signal.await;
            shared.store(true, Ordering::Relaxed);
        });
        Ok(Stopping(stopping))
    }

    pub fn is_asked(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}

/// The notes that have been printed, so that each is printed once.
#[derive(Default)]
pub(super) struct Noted(BTreeSet<String>);

impl Noted {
    pub fn print(&mut self, notes: Vec<String>, printer: &Printer) {
        for note in notes {
            if self.0.len() < MAX_NOTES && self.0.insert(note.clone()) {
                printer.note(note);
            }
        }
    }
}
