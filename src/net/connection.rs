//! A TLS connection that carries length-prefixed frames, after a greeting from each side.

use super::{dial, tls};
use crate::crypto::{Digest, PublicKey, SecretKey, SignError, Signer, decode, encode_into};
use crate::protocol::Version;
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::sync::Arc;
use std::time::Duration;
use tokio::io::{AsyncReadExt as _, AsyncWriteExt as _, BufWriter, ReadHalf, WriteHalf};
use tokio::net::TcpStream;
use tokio::sync::oneshot;
use tokio::time::timeout;
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

/// The largest frame that a replica of the service may send.
pub const MAX_FRAME_BYTES: usize = 16 << 20;
/// The largest frame that anyone else may send.
pub const MAX_CLIENT_FRAME_BYTES: usize = 2 << 20;
const MAX_GREETING_BYTES: usize = 1024;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(3);
/// An agent's share of that, so that it is named if it is the one that is slow.
const AGENT_TIMEOUT: Duration = Duration::from_millis(2500);
/// Ends the greeting, and counts the additions to the messages of format 1. Those of a later revision
/// than the other side's would end the connection, so they are not sent.
const REVISION: u32 = 1;
const MAGIC: [u8; 5] = *b"iaccf";

/// Why a connection failed or ended.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ConnectionError {
    /// The socket or TLS failed, or the other side closed.
    #[error(transparent)]
    Io(#[from] std::io::Error),
    /// Nothing came in time.
    #[error("the other side stayed silent")]
    Silent,
    /// The other side proved this key, not the pinned one.
    #[error("the other side holds key {0}, which is not the one in the configuration")]
    WrongKey(PublicKey),
    /// The other side greeted in this service's name.
    #[error("the other side belongs to another service, {0}; compare the genesis files")]
    WrongService(Digest),
    /// The other side speaks another version.
    #[error("on the wire, {0}")]
    Version(String),
    /// A frame's length, and the limit.
    #[error("a frame of {0} bytes is over the limit of {1}")]
    TooLarge(usize, usize),
    /// A frame does not decode.
    #[error("a frame is not an iaccf message")]
    Garbled,
    /// Our own key is in an agent, which did not sign the handshake.
    #[error(transparent)]
    Signing(SignError),
}

/// An encoded message with its length in front. Clones share the bytes.
#[derive(Clone)]
pub struct Frame(Arc<Vec<u8>>);

/// One party's identity, for making and accepting connections within one service.
#[derive(Clone)]
pub struct Endpoint {
    service: Digest,
    connector: TlsConnector,
    acceptor: TlsAcceptor,
    asks_agent: bool,
}

/// Whom to connect to. Without a key, whoever answers is accepted, and trusted with nothing.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Contact {
    /// The key that it must hold.
    pub key: Option<PublicKey>,
    /// `HOST:PORT`.
    pub address: String,
}

/// An open connection to the holder of `key`.
pub struct Connection {
    /// Proved in the TLS handshake.
    pub key: PublicKey,
    /// The receiving half.
    pub reader: FrameReader,
    /// The sending half.
    pub writer: FrameWriter,
}

/// The receiving half of a connection.
pub struct FrameReader {
    stream: ReadHalf<TlsStream<TcpStream>>,
    revision: u32,
}

/// The sending half of a connection.
pub struct FrameWriter(BufWriter<WriteHalf<TlsStream<TcpStream>>>);

impl Frame {
    /// Encodes `message`. The unit value gives the empty frame, which keeps a connection alive.
    pub fn of(message: &impl Serialize) -> Frame {
        let mut bytes = Vec::with_capacity(256);
        bytes.extend([0; 4]);
        encode_into(&mut bytes, message);
        let length = (bytes.len() - 4) as u32;
        bytes[..4].copy_from_slice(&length.to_le_bytes());
        Frame(Arc::new(bytes))
    }

    /// The bytes on the wire.
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }
}

impl Endpoint {
    /// The identity of `key` in `service`.
    pub fn new(key: &SecretKey, service: Digest) -> Endpoint {
        Endpoint::of(&key.clone().into(), service)
    }

    /// The same for any key. One in an agent is for connecting only, since `accept` would block on it.
    pub(crate) fn of(key: &Signer, service: Digest) -> Endpoint {
        let (client, server) = tls::configure(&key.within(AGENT_TIMEOUT));
        let asks_agent = key.secret().is_none();
        Endpoint { service, connector: client.into(), acceptor: server.into(), asks_agent }
    }

    /// Connects to `address`, trying each address of a name. If `pinned` is given, the other side
    /// must hold that key.
    pub async fn connect(
        &self,
        address: &str,
        pinned: Option<PublicKey>,
    ) -> Result<Connection, ConnectionError> {
        let (mut addresses, mut first_failure) = (dial::resolve(address).await?, None);
        // Handshakes take turns: of two that reached one replica, the later would displace the other.
        loop {
            let socket = match dial::first_to_answer(&mut addresses).await {
                Ok(socket) => socket,
                Err(failure) => return Err(first_failure.unwrap_or(failure)),
            };
            match self.shake_hands(socket, pinned).await {
                Ok(connection) => return Ok(connection),
                Err(failure) => first_failure = first_failure.or(Some(failure)),
            }
        }
    }

    async fn shake_hands(
        &self,
        socket: TcpStream,
        pinned: Option<PublicKey>,
    ) -> Result<Connection, ConnectionError> {
        let attempt = async {
            socket.set_nodelay(true)?;
            let connection = self.greet(self.secure(socket).await?).await?;
            match pinned {
                Some(key) if key != connection.key => {
                    Err(ConnectionError::WrongKey(connection.key))
                }
                _ => Ok(connection),
            }
        };
        timeout(HANDSHAKE_TIMEOUT, attempt).await.map_err(|_| ConnectionError::Silent)?
    }

    async fn secure(&self, socket: TcpStream) -> Result<TlsStream<TcpStream>, ConnectionError> {
        let name = rustls::pki_types::ServerName::try_from("iaccf").expect("a valid name");
        let handshake = self.connector.connect(name, socket);
        if !self.asks_agent {
            return Ok(handshake.await?.into());
        }
        // rustls signs without yielding, so a slow agent would hold up every other task.
        let (runtime, (mut reply, answer)) =
            (tokio::runtime::Handle::current(), oneshot::channel());
        std::thread::Builder::new().name("handshake".into()).spawn(move || {
            let unless_abandoned = async {
                tokio::select! { ended = handshake => Some(ended), () = reply.closed() => None }
            };
            runtime.block_on(unless_abandoned).map(|ended| reply.send(ended).is_ok())
        })?;
        answer.await.map_err(std::io::Error::other)?.map(Into::into).map_err(|error| {
            tls::sign_error(&error).map_or(ConnectionError::Io(error), ConnectionError::Signing)
        })
    }

    /// Completes an incoming connection.
    pub async fn accept(&self, socket: TcpStream) -> Result<Connection, ConnectionError> {
        socket.set_nodelay(true)?;
        let attempt = async { self.greet(self.acceptor.accept(socket).await?.into()).await };
        timeout(HANDSHAKE_TIMEOUT, attempt).await.map_err(|_| ConnectionError::Silent)?
    }

    async fn greet(&self, stream: TlsStream<TcpStream>) -> Result<Connection, ConnectionError> {
        let certificate = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
        let key = certificate
            .and_then(|certificate| tls::key_of(certificate).ok())
            .ok_or(ConnectionError::Garbled)?;
        let (reader, writer) = tokio::io::split(stream);
        let (mut reader, mut writer) =
            (FrameReader { stream: reader, revision: 0 }, FrameWriter(BufWriter::new(writer)));
        writer.send(&Frame::of(&(MAGIC, Version, self.service, REVISION))).await?;
        // Only the start of a greeting is fixed, so that any later version can be named.
        let greeting = reader.frame(MAX_GREETING_BYTES, HANDSHAKE_TIMEOUT).await?;
        let (version, rest) = greeting
            .strip_prefix(&MAGIC)
            .and_then(<[u8]>::split_first_chunk)
            .ok_or(ConnectionError::Garbled)?;
        Version::try_from(u32::from_le_bytes(*version)).map_err(ConnectionError::Version)?;
        let (service, rest) = rest.split_first_chunk().ok_or(ConnectionError::Garbled)?;
        reader.revision = rest.first_chunk().map_or(0, |bytes| u32::from_le_bytes(*bytes));
        match Digest(*service) {
            service if service == self.service => Ok(Connection { key, reader, writer }),
            other => Err(ConnectionError::WrongService(other)),
        }
    }
}

impl FrameReader {
    /// The revision of the messages that the other side knows. Format 1 is revision 0.
    pub(crate) fn revision(&self) -> u32 {
        self.revision
    }

    /// The next message, of `limit` bytes at most. Fails if no byte comes for `patience`.
    pub async fn receive<T: DeserializeOwned>(
        &mut self,
        limit: usize,
        patience: Duration,
    ) -> Result<T, ConnectionError> {
        loop {
            let frame = self.frame(limit, patience).await?;
            if !frame.is_empty() {
                return decode(&frame).map_err(|_| ConnectionError::Garbled);
            }
        }
    }

    async fn frame(
        &mut self,
        limit: usize,
        patience: Duration,
    ) -> Result<Vec<u8>, ConnectionError> {
        let length = timeout(patience, self.stream.read_u32_le())
            .await
            .map_err(|_| ConnectionError::Silent)?? as usize;
        if length > limit {
            return Err(ConnectionError::TooLarge(length, limit));
        }
        // Memory follows the bytes that arrive, not the length that was announced.
        let mut frame = Vec::with_capacity(length.min(64 << 10));
        while frame.len() < length {
            let mut rest = (&mut self.stream).take((length - frame.len()) as u64);
            if timeout(patience, rest.read_buf(&mut frame))
                .await
                .map_err(|_| ConnectionError::Silent)??
                == 0
            {
                return Err(std::io::Error::from(std::io::ErrorKind::UnexpectedEof).into());
            }
        }
        Ok(frame)
    }
}

impl FrameWriter {
    /// Sends one frame at once.
    pub async fn send(&mut self, frame: &Frame) -> Result<(), ConnectionError> {
        self.queue(frame).await?;
        self.flush().await
    }

    /// Sends one frame, perhaps only at the next flush.
    pub async fn queue(&mut self, frame: &Frame) -> Result<(), ConnectionError> {
        Ok(self.0.write_all(frame.bytes()).await?)
    }

    /// Sends whatever is queued.
    pub async fn flush(&mut self) -> Result<(), ConnectionError> {
        Ok(self.0.flush().await?)
    }
}
