//! The command line's log. A server's never blocks whoever writes to it, and leaves out repeats.

use std::collections::BTreeMap;
use std::fmt::Write as _;
use std::io::{self, IsTerminal as _, Write};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::fmt::writer::BoxMakeWriter;
use tracing_subscriber::layer::{Context, SubscriberExt as _};
use tracing_subscriber::util::SubscriberInitExt as _;
use tracing_subscriber::{EnvFilter, Layer};

const MAX_WAITING_LINES: usize = 1024;
const FLUSH_PATIENCE: Duration = Duration::from_secs(1);
/// The same line is written this often in each period, and then only counted.
const MAX_REPEATS: u64 = 5;
const REPEAT_PERIOD: Duration = Duration::from_secs(60);
const MAX_REMEMBERED_LINES: usize = 1024;

static WAITING: AtomicU64 = AtomicU64::new(0);
static DROPPED: AtomicU64 = AtomicU64::new(0);
/// How often each line has come in this period.
static RECENT: Mutex<BTreeMap<String, u64>> = Mutex::new(BTreeMap::new());

/// Sends the log to stderr, at the level in `IACCF_LOG`.
pub(crate) fn start(is_server: bool, json: bool) {
    let level = if is_server { "warn,iaccf=info" } else { "warn" };
    let filter = EnvFilter::try_from_env("IACCF_LOG").unwrap_or_else(|_| EnvFilter::new(level));
    let writer = if is_server {
        let (lines, waiting) = mpsc::sync_channel(MAX_WAITING_LINES);
        std::thread::spawn(move || write_forever(&waiting));
        BoxMakeWriter::new(move || Queue(lines.clone()))
    } else {
        BoxMakeWriter::new(io::stderr)
    };
    // A log that cannot be written, say on a full disk, must not bring the process down.
    let format = tracing_subscriber::fmt::layer()
        .with_writer(writer)
        .with_target(false)
        .log_internal_errors(false);
    let format = if json {
        format.json().boxed()
    } else {
        format.with_ansi(io::stderr().is_terminal()).boxed()
    };
    let repeats = is_server.then_some(RepeatLimit);
    tracing_subscriber::registry().with(format).with(repeats).with(filter).init();
}

/// How many lines stderr did not take.
pub(crate) fn dropped_lines() -> u64 {
    DROPPED.load(Relaxed)
}

/// Gives stderr a moment to take the lines that wait.
pub(crate) fn flush() {
    let deadline = Instant::now() + FLUSH_PATIENCE;
    while WAITING.load(Relaxed) > 0 && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// Takes each line in one write.
struct Queue(SyncSender<Vec<u8>>);

impl Write for Queue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        WAITING.fetch_add(1, Relaxed);
        if self.0.try_send(line.to_vec()).is_err() {
            WAITING.fetch_sub(1, Relaxed);
            DROPPED.fetch_add(1, Relaxed);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn write_forever(waiting: &Receiver<Vec<u8>>) {
    let (mut period_began, mut admitted) = (Instant::now(), 0);
    loop {
        if let Ok(line) = waiting.recv_timeout(REPEAT_PERIOD.saturating_sub(period_began.elapsed()))
        {
            let written = io::stderr().write_all(&line).is_ok();
            let dropped = DROPPED.fetch_add((!written).into(), Relaxed);
            if WAITING.fetch_sub(1, Relaxed) == 1 && written && dropped > admitted {
                tracing::warn!("dropped {} log lines that stderr did not take", dropped - admitted);
                admitted = dropped;
            }
        }
        if period_began.elapsed() >= REPEAT_PERIOD {
            period_began = Instant::now();
            let counts = std::mem::take(&mut *recent());
            for (line, count) in counts.into_iter().filter(|(_, count)| *count > MAX_REPEATS) {
                tracing::warn!("left out {} repeats of: {}", count - MAX_REPEATS, line.trim_end());
            }
        }
    }
}

fn recent() -> MutexGuard<'static, BTreeMap<String, u64>> {
    RECENT.lock().unwrap_or_else(PoisonError::into_inner)
}

struct RepeatLimit;

impl<S: Subscriber> Layer<S> for RepeatLimit {
    fn event_enabled(&self, event: &Event, _: Context<S>) -> bool {
        // Whoever asks for debug lines wants them all.
        if *event.metadata().level() > Level::INFO {
            return true;
        }
        let mut line = String::new();
        event.record(&mut |_: &tracing::field::Field, value: &dyn std::fmt::Debug| {
            let _ = write!(line, "{value:?} ");
        });
        let mut recent = recent();
        if recent.len() >= MAX_REMEMBERED_LINES && !recent.contains_key(&line) {
            return true;
        }
        let count = recent.entry(line).or_default();
        *count += 1;
        *count <= MAX_REPEATS
    }
}
