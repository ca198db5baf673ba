//! The queue in front of one connection. A reader that lets it fill is disconnected.

use crate::net::{ConnectionError, Frame, FrameWriter};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use tokio::sync::{Notify, mpsc};

/// Bytes that may wait for one connection.
const MAX_BACKLOG: usize = 16 << 20;
/// Once this much waits for a whole group of connections, each may have only `SMALL_BACKLOG`.
const MAX_GROUP_BACKLOG: usize = 128 << 20;
const SMALL_BACKLOG: usize = 64 << 10;
/// What a queued frame costs beyond its bytes.
const FRAME_OVERHEAD: usize = 320;
/// An idle connection gets an empty frame this often, so that a dead one can be told from it.
const KEEP_ALIVE: Duration = Duration::from_secs(1);

/// Where frames for a connection are put.
pub(super) struct Outlet {
    /// Of the messages that the other side knows.
    pub revision: u32,
    frames: mpsc::UnboundedSender<Frame>,
    backlog: Arc<Backlog>,
}

/// Where they come out.
pub(super) struct Drain {
    frames: mpsc::UnboundedReceiver<Frame>,
    backlog: Arc<Backlog>,
}

struct Backlog {
    own: AtomicUsize,
    group: Arc<AtomicUsize>,
    overflowed: Notify,
    replaced: Notify,
}

/// A connection whose writes are blocked must not keep its descriptor once it is replaced.
impl Drop for Outlet {
    fn drop(&mut self) {
        self.backlog.replaced.notify_one();
    }
}

impl Drop for Backlog {
    fn drop(&mut self) {
        self.group.fetch_sub(*self.own.get_mut(), Relaxed);
    }
}

impl Outlet {
    pub fn new(group: Arc<AtomicUsize>, revision: u32) -> (Outlet, Drain) {
        let (sender, receiver) = mpsc::unbounded_channel();
        let backlog = Arc::new(Backlog {
            own: AtomicUsize::new(0),
            group,
            overflowed: Notify::new(),
            replaced: Notify::new(),
        });
        (
            Outlet { revision, frames: sender, backlog: backlog.clone() },
            Drain { frames: receiver, backlog },
        )
    }

    pub fn push(&self, frame: Frame) {
        let Backlog { own, group, overflowed, .. } = &*self.backlog;
        let limit =
            if group.load(Relaxed) < MAX_GROUP_BACKLOG { MAX_BACKLOG } else { SMALL_BACKLOG };
        if own.load(Relaxed) >= limit {
            return overflowed.notify_one();
        }
        for counter in [own, group] {
            counter.fetch_add(frame.bytes().len() + FRAME_OVERHEAD, Relaxed);
        }
        // This fails only when the connection has just ended.
        let _ = self.frames.send(frame);
    }

    pub fn backlog(&self) -> usize {
        self.backlog.own.load(Relaxed)
    }

    pub fn is_closed(&self) -> bool {
        self.frames.is_closed()
    }
}

fn replaced() -> ConnectionError {
    std::io::Error::other("a newer connection replaced this one").into()
}

impl Drain {
    /// Writes frames until the connection fails, overflows or is replaced, and says why.
    pub async fn pour(mut self, writer: FrameWriter) -> ConnectionError {
        let backlog = self.backlog.clone();
        tokio::select! {
            Err(error) = self.write(writer) => error,
            () = backlog.overflowed.notified() => std::io::Error::other("the other side does not read what it is sent").into(),
            () = backlog.replaced.notified() => replaced(),
        }
    }

    async fn write(
        &mut self,
        mut writer: FrameWriter,
    ) -> Result<std::convert::Infallible, ConnectionError> {
        loop {
            match tokio::time::timeout(KEEP_ALIVE, self.frames.recv()).await {
                Ok(Some(frame)) => {
                    writer.queue(&frame).await?;
                    for counter in [&self.backlog.own, &self.backlog.group] {
                        counter.fetch_sub(frame.bytes().len() + FRAME_OVERHEAD, Relaxed);
                    }
                }
                Ok(None) => return Err(replaced()),
                Err(_) => writer.queue(&Frame::of(&())).await?,
            }
            if self.frames.is_empty() {
                writer.flush().await?;
            }
        }
    }
}
