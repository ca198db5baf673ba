//! The three requests that iaccf makes of ssh-agent. Each has its own connection and a deadline, so an
//! agent may be restarted, or hang, at any moment.

use super::openssh::{self, ED25519, strings, take_string};
use super::{Claim, PublicKey, SecretKey, SignError, Signature};
use rustix::net::{AddressFamily, SocketAddrUnix, SocketType};
use std::io::{self, ErrorKind, Read as _, Write as _};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};
use zeroize::Zeroizing;

/// OpenSSH's own limit.
const MAX_REPLY_BYTES: usize = 256 << 10;
/// For what needs neither a person nor a device.
const PATIENCE: Duration = Duration::from_secs(5);

const FAILURE: u8 = 5;
const SUCCESS: u8 = 6;
const REQUEST_IDENTITIES: u8 = 11;
const IDENTITIES_ANSWER: u8 = 12;
const SIGN_REQUEST: u8 = 13;
const SIGN_RESPONSE: u8 = 14;
const ADD_IDENTITY: u8 = 17;
const ADD_ID_CONSTRAINED: u8 = 25;
const CONSTRAIN_LIFETIME: u8 = 1;

/// The socket of an agent.
#[derive(Clone, Debug)]
pub(crate) struct Agent(Arc<Path>);

impl Agent {
    pub fn at(socket: &Path) -> Agent {
        Agent(socket.into())
    }

    /// The one that `SSH_AUTH_SOCK` names.
    pub fn of_environment() -> Result<Agent, SignError> {
        let socket = std::env::var_os("SSH_AUTH_SOCK").filter(|socket| !socket.is_empty());
        socket.map(|socket| Agent::at(socket.as_ref())).ok_or_else(|| {
            SignError("no ssh-agent is known, since SSH_AUTH_SOCK is not set; start one".into())
        })
    }

    /// The key with this fingerprint, if the agent offers it.
    pub fn find(&self, fingerprint: &str) -> Result<PublicKey, SignError> {
        let reply = self.ask(REQUEST_IDENTITIES, &[], IDENTITIES_ANSWER, PATIENCE)?;
        let reply = reply.ok_or_else(|| self.error("refused to list its keys; unlock it"))?;
        // After the count, each key is followed by its comment.
        let mut rest = reply.get(4..).ok_or_else(|| self.garbled())?;
        if rest.is_empty() {
            return Err(self.error(
                "offers no keys, so it is empty or locked; add the key with `ssh-add` or `iaccf key load`, or unlock it with `ssh-add -X`",
            ));
        }
        while !rest.is_empty() {
            let entry = take_string(&mut rest).zip(take_string(&mut rest));
            let (mut blob, _) = entry.ok_or_else(|| self.garbled())?;
            if openssh::fingerprint(blob) == fingerprint {
                return openssh::ed25519_content(blob).map(PublicKey).ok_or_else(|| {
                    let kind = String::from_utf8_lossy(take_string(&mut blob).unwrap_or_default());
                    let what = openssh::unusable(&kind);
                    self.error(&format!("holds that as {what}; use a key of type {ED25519}"))
                });
            }
        }
        Err(self.error(&format!(
            "does not hold {fingerprint}; see `ssh-add -l`, and add the key with `ssh-add` or `iaccf key load`"
        )))
    }

    /// A signature that has been checked, so that a faulty device cannot make its owner look false.
    pub fn sign(
        &self,
        key: PublicKey,
        message: &[u8],
        patience: Duration,
    ) -> Result<Signature, SignError> {
        let (request, no_flags) = (strings(&[&key.blob(), message]), [0; 4]);
        let reply = self.ask(SIGN_REQUEST, &[&request, &no_flags], SIGN_RESPONSE, patience)?;
        let reply = reply.ok_or_else(|| {
            self.error(&format!(
                "refused to sign with {}; it is locked, the key is gone or restricted, or its use was not confirmed; see `ssh-add -l`",
                key.fingerprint()
            ))
        })?;
        let signature = take_string(&mut &reply[..]).and_then(openssh::ed25519_content);
        let holds = |&signature: &Signature| Claim { key, message, signature }.holds();
        signature.map(Signature).filter(holds).ok_or_else(|| {
            self.error(&format!(
                "gave a signature that does not verify under {}, and it was not used; check the agent and its device",
                key.fingerprint()
            ))
        })
    }

    /// Hands `key` over, for good or for so many seconds.
    pub fn add(&self, key: &SecretKey, comment: &str, life: Option<u32>) -> Result<(), SignError> {
        let public = key.public().0;
        let both = Zeroizing::new([*key.seed(), public]);
        let parts = [ED25519.as_bytes(), &public, both.as_flattened(), comment.as_bytes()];
        let identity = Zeroizing::new(strings(&parts));
        let reply = match life.map(u32::to_be_bytes) {
            None => self.ask(ADD_IDENTITY, &[&identity], SUCCESS, PATIENCE),
            Some(seconds) => {
                let body = [&identity[..], &[CONSTRAIN_LIFETIME], &seconds];
                self.ask(ADD_ID_CONSTRAINED, &body, SUCCESS, PATIENCE)
            }
        };
        reply?.map(drop).ok_or_else(|| {
            self.error("refused the key; unlock it with `ssh-add -X`, or use one that takes keys")
        })
    }

    pub(super) fn silent(&self) -> SignError {
        self.error(
            "did not answer in time; confirm the key's use if it asks, or else restart the agent",
        )
    }

    fn garbled(&self) -> SignError {
        self.error("gave an answer that is not of its protocol; check SSH_AUTH_SOCK")
    }

    fn error(&self, problem: &str) -> SignError {
        SignError(format!("the ssh-agent at {} {problem}", self.0.display()))
    }

    /// The body of the `expected` reply, or `None` for a refusal.
    fn ask(
        &self,
        kind: u8,
        body: &[&[u8]],
        expected: u8,
        patience: Duration,
    ) -> Result<Option<Vec<u8>>, SignError> {
        let length = 1 + body.iter().map(|part| part.len() as u32).sum::<u32>();
        let (length, kind) = (length.to_be_bytes(), [kind]);
        let request = Zeroizing::new([&[&length[..], &kind], body].concat().concat());
        let reply = self.exchange(&request, Instant::now() + patience).map_err(|error| {
            let cause = match error.kind() {
                ErrorKind::WouldBlock | ErrorKind::TimedOut => return self.silent(),
                ErrorKind::InvalidData => return self.garbled(),
                ErrorKind::UnexpectedEof => "hung up without an answer".into(),
                _ => format!("cannot be reached: {error}"),
            };
            self.error(&format!("{cause}; check that it runs, and that SSH_AUTH_SOCK names it"))
        })?;
        match reply.split_first() {
            Some((kind, body)) if *kind == expected => Ok(Some(body.to_vec())),
            Some((&FAILURE, _)) => Ok(None),
            _ => Err(self.garbled()),
        }
    }

    fn exchange(&self, request: &[u8], deadline: Instant) -> io::Result<Vec<u8>> {
        let left = || {
            let left = deadline.saturating_duration_since(Instant::now());
            if left.is_zero() { Err(io::Error::from(ErrorKind::TimedOut)) } else { Ok(Some(left)) }
        };
        // `UnixStream::connect` would wait for ever once a stuck agent's backlog is full.
        let socket = rustix::net::socket(AddressFamily::UNIX, SocketType::STREAM, None)?;
        rustix::io::fcntl_setfd(&socket, rustix::io::FdFlags::CLOEXEC)?;
        let (mut stream, address) = (UnixStream::from(socket), SocketAddrUnix::new(&*self.0)?);
        stream.set_write_timeout(left()?)?;
        rustix::io::retry_on_intr(|| rustix::net::connect(&stream, &address))?;
        stream.write_all(request)?;
        let mut fill = |mut buffer: &mut [u8]| {
            while !buffer.is_empty() {
                stream.set_read_timeout(left()?)?;
                match stream.read(buffer) {
                    Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                    Ok(count) => buffer = &mut buffer[count..],
                    Err(error) if error.kind() == ErrorKind::Interrupted => {}
                    Err(error) => return Err(error),
                }
            }
            Ok(())
        };
        let mut length = [0; 4];
        fill(&mut length)?;
        let length = u32::from_be_bytes(length) as usize;
        if length > MAX_REPLY_BYTES {
            return Err(ErrorKind::InvalidData.into());
        }
        let mut reply = vec![0; length];
        fill(&mut reply).map(|()| reply)
    }
}
