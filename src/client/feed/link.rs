//! A feed's own connection to one replica, so that no call ever queues behind its pieces.

use crate::net::{
    ClientMessage, Connection, ConnectionError, Endpoint, FEED_WINDOW, Frame, FrameReader,
    FrameWriter, MAX_FRAME_BYTES, PushedPiece, ServerMessage,
};
use crate::protocol::{Refusal, Replica, SeqNo};
use std::convert::Infallible;
use std::time::Duration;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

/// Replicas send an empty frame every second, so this much silence means a dead connection.
const PATIENCE: Duration = Duration::from_secs(4);
/// Replicas close a connection that is silent for a minute.
const KEEP_ALIVE: Duration = Duration::from_secs(15);
/// How often a replica that cannot push is asked for more.
const ASKING_PAUSE: Duration = Duration::from_millis(100);

/// Nothing in it has been checked.
pub(super) enum Arrival {
    /// With whether the replica can push.
    Connected(bool),
    Piece(PushedPiece),
    Refused(Refusal),
    Lost(ConnectionError),
}

/// Dropping it closes the connection.
pub(super) struct Link {
    arrivals: mpsc::Receiver<Arrival>,
    taken: mpsc::Sender<()>,
    _task: JoinSet<()>,
}

impl Link {
    /// Starts getting the batches after `after` from `replica`.
    pub fn open(endpoint: Endpoint, replica: Replica, after: SeqNo) -> Link {
        let ((arrived, arrivals), (taken, room)) =
            (mpsc::channel(FEED_WINDOW), mpsc::channel(FEED_WINDOW));
        let mut task = JoinSet::new();
        task.spawn(async move {
            let Err(error) = run(endpoint, replica, after, &arrived, room).await;
            let _ = arrived.send(Arrival::Lost(error)).await;
        });
        Link { arrivals, taken, _task: task }
    }

    /// Taking a piece is what lets the replica push another.
    pub async fn next(&mut self) -> Option<Arrival> {
        let arrival = self.arrivals.recv().await;
        if let Some(Arrival::Piece(_)) = arrival {
            // It is full only if the replica has not waited for room.
            let _ = self.taken.try_send(());
        }
        arrival
    }
}

async fn run(
    endpoint: Endpoint,
    replica: Replica,
    after: SeqNo,
    arrived: &mpsc::Sender<Arrival>,
    room: mpsc::Receiver<()>,
) -> Result<Infallible, ConnectionError> {
    let mut connection = endpoint.connect(&replica.client_address, Some(replica.key)).await?;
    let pushes = connection.reader.revision() > 0;
    // Sending fails only once the link is dropped, which ends this task.
    let _ = arrived.send(Arrival::Connected(pushes)).await;
    if !pushes {
        return keep_asking(connection, after, arrived).await;
    }
    connection.writer.send(&Frame::of(&ClientMessage::Watch(after))).await?;
    tokio::select! {
        ending = receive(connection.reader, arrived) => ending,
        ending = make_room(connection.writer, room) => ending,
    }
}

async fn receive(
    mut reader: FrameReader,
    arrived: &mpsc::Sender<Arrival>,
) -> Result<Infallible, ConnectionError> {
    loop {
        if let ServerMessage::Pushed(pushed) = reader.receive(MAX_FRAME_BYTES, PATIENCE).await? {
            let _ = arrived.send(pushed.map_or_else(Arrival::Refused, Arrival::Piece)).await;
        }
    }
}

async fn make_room(
    mut writer: FrameWriter,
    mut room: mpsc::Receiver<()>,
) -> Result<Infallible, ConnectionError> {
    loop {
        let taken = timeout(KEEP_ALIVE, room.recv()).await;
        let frame = taken.map_or_else(|_| Frame::of(&()), |_| Frame::of(&ClientMessage::Took));
        writer.send(&frame).await?;
    }
}

async fn keep_asking(
    mut connection: Connection,
    mut after: SeqNo,
    arrived: &mpsc::Sender<Arrival>,
) -> Result<Infallible, ConnectionError> {
    loop {
        connection.writer.send(&Frame::of(&ClientMessage::FetchChain(after))).await?;
        let arrival = match connection.reader.receive(MAX_FRAME_BYTES, PATIENCE).await? {
            ServerMessage::Chain(_, Ok(piece)) => {
                after = after + piece.batches.len() as u64;
                Arrival::Piece(PushedPiece { piece, anchor: None })
            }
            ServerMessage::Chain(_, Err(Refusal::NotFound | Refusal::Busy)) => {
                sleep(ASKING_PAUSE).await;
                continue;
            }
            ServerMessage::Chain(_, Err(refusal)) => Arrival::Refused(refusal),
            _ => return Err(ConnectionError::Garbled),
        };
        let _ = arrived.send(arrival).await;
    }
}
