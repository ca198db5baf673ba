//! One task for each replica, which keeps a connection to it up.

use crate::crypto::{PublicKey, SignError};
use crate::net::{
    Connection, ConnectionError, Contact, Endpoint, Frame, FrameWriter, MAX_FRAME_BYTES,
    ServerMessage,
};
use std::time::Duration;
use tokio::sync::mpsc;

/// Frames that may wait for one replica. Further ones are dropped; the retry sends them again.
const MAX_FRAMES: usize = 4096;
/// Replicas send an empty frame every second, so this much silence means a dead connection.
const PATIENCE: Duration = Duration::from_secs(4);
const FIRST_REDIAL: Duration = Duration::from_millis(10);
const SLOWEST_REDIAL: Duration = Duration::from_millis(250);
const AGENT_REDIAL: Duration = Duration::from_secs(1);

pub(super) enum LinkEvent {
    /// With the revision of the wire that the replica knows.
    Up(PublicKey, u32, mpsc::Sender<Frame>),
    Message(PublicKey, ServerMessage),
    Down(PublicKey, String),
    /// Our agent did not sign a handshake.
    Unsigned(SignError),
}

/// Runs until it is aborted, or the driver has gone.
pub(super) async fn maintain(
    endpoint: Endpoint,
    contact: Contact,
    events: mpsc::Sender<LinkEvent>,
) {
    let mut pause = FIRST_REDIAL;
    while !events.is_closed() {
        let (key, ending) = match endpoint.connect(&contact.address, contact.key).await {
            Ok(connection) if contact.key.is_none() => {
                (None, ask_the_way(connection, &events).await)
            }
            Ok(connection) => {
                pause = FIRST_REDIAL;
                (contact.key, converse(connection, &events).await)
            }
            Err(error) => (contact.key, error),
        };
        if let ConnectionError::Signing(error) = &ending {
            let _ = events.send(LinkEvent::Unsigned(error.clone())).await;
            // Each attempt may ask a person to confirm.
            pause = AGENT_REDIAL;
        }
        if let Some(key) = key {
            let _ =
                events.send(LinkEvent::Down(key, format!("{}: {ending}", contact.address))).await;
        }
        tokio::time::sleep(if contact.key.is_some() { pause } else { PATIENCE / 4 }).await;
        pause = SLOWEST_REDIAL.min(2 * pause);
    }
}

/// From an address whose key is unknown we take only handovers, which verify themselves.
async fn ask_the_way(
    mut connection: Connection,
    events: &mpsc::Sender<LinkEvent>,
) -> ConnectionError {
    let mut held = 0;
    loop {
        if let Err(error) = connection
            .writer
            .send(&Frame::of(&crate::net::ClientMessage::FetchHandovers(held)))
            .await
        {
            return error;
        }
        match connection.reader.receive(MAX_FRAME_BYTES, PATIENCE).await {
            Ok(ServerMessage::Handovers(handovers)) if handovers.is_empty() => {
                tokio::time::sleep(PATIENCE).await
            }
            Ok(ServerMessage::Handovers(handovers)) => {
                held += handovers.len() as u64;
                let _ = events
                    .send(LinkEvent::Message(connection.key, ServerMessage::Handovers(handovers)))
                    .await;
            }
            Ok(_) => return ConnectionError::Garbled,
            Err(error) => return error,
        }
    }
}

async fn converse(connection: Connection, events: &mpsc::Sender<LinkEvent>) -> ConnectionError {
    let Connection { key, mut reader, writer } = connection;
    let (sender, frames) = mpsc::channel(MAX_FRAMES);
    // Sending fails only when the driver has gone, and then the writing half ends too.
    let _ = events.send(LinkEvent::Up(key, reader.revision(), sender)).await;
    let read = async {
        loop {
            match reader.receive(MAX_FRAME_BYTES, PATIENCE).await {
                Ok(message) => drop(events.send(LinkEvent::Message(key, message)).await),
                Err(error) => return error,
            }
        }
    };
    tokio::select! { error = read => error, Err(error) = write(frames, writer) => error }
}

async fn write(
    mut frames: mpsc::Receiver<Frame>,
    mut writer: FrameWriter,
) -> Result<std::convert::Infallible, ConnectionError> {
    while let Some(frame) = frames.recv().await {
        writer.queue(&frame).await?;
        if frames.is_empty() {
            writer.flush().await?;
        }
    }
    Err(std::io::Error::other("the client has closed").into())
}
