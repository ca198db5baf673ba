//! From a name to a socket: looking it up, and trying each of its addresses.

use super::ConnectionError;
use futures_util::StreamExt as _;
use futures_util::stream::FuturesUnordered;
use std::io;
use std::net::{SocketAddr, ToSocketAddrs as _};
use std::time::Duration;
use tokio::net::TcpStream;
use tokio::sync::{Semaphore, oneshot};
use tokio::time::timeout;

/// Long enough for the system's resolver to give up on three name servers.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(40);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// How long an address is tried alone before the next one is tried too.
const HEAD_START: Duration = Duration::from_millis(250);
const MAX_ATTEMPTS_AT_ONCE: usize = 2;
const MAX_ADDRESSES: usize = 16;

/// A lookup cannot be cancelled, so those that were given up on count too.
static LOOKUPS: Semaphore = Semaphore::const_new(128);

pub(super) async fn resolve(address: &str) -> io::Result<Vec<SocketAddr>> {
    if let Ok(literal) = address.parse() {
        return Ok(vec![literal]);
    }
    let lookup = async {
        let (turn, name) = (LOOKUPS.acquire().await, address.to_owned());
        let (reply, answer) = oneshot::channel();
        // Not on the runtime's pool, which a process that is ending would have to wait for.
        std::thread::Builder::new().spawn(move || {
            let _ = reply.send(name.to_socket_addrs());
            drop(turn);
        })?;
        Ok(answer.await.map_err(io::Error::other)??.take(MAX_ADDRESSES).collect())
    };
    timeout(LOOKUP_TIMEOUT, lookup).await.map_err(|_| {
        io::Error::new(io::ErrorKind::TimedOut, "the name server did not answer; check DNS")
    })?
}

/// Connects to whichever of `addresses` answers first, and takes that one off the list.
pub(super) async fn first_to_answer(
    addresses: &mut Vec<SocketAddr>,
) -> Result<TcpStream, ConnectionError> {
    let attempt = |address: SocketAddr| async move {
        (address, timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await)
    };
    let (mut untried, mut attempts) = (addresses.clone().into_iter(), FuturesUnordered::new());
    let mut failure = io::Error::other("the name has no address").into();
    loop {
        if attempts.len() < MAX_ATTEMPTS_AT_ONCE {
            attempts.extend(untried.next().map(attempt));
        }
        let Ok(ended) = timeout(HEAD_START, attempts.next()).await else { continue };
        let Some((address, outcome)) = ended else { return Err(failure) };
        addresses.retain(|other| *other != address);
        failure = match outcome {
            Ok(Ok(socket)) => return Ok(socket),
            Ok(Err(error)) => error.into(),
            Err(_) => ConnectionError::Silent,
        };
    }
}
