//! A key that signs, wherever its secret is.

use super::{Agent, Digest, PublicKey, SecretKey, Signature};
use std::convert::Infallible;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{Semaphore, oneshot};
use tokio::time::{Instant, timeout_at};

/// Long enough for a person to confirm, or to type a PIN.
const AGENT_PATIENCE: Duration = Duration::from_secs(60);

/// The threads that may wait for agents at once.
static TURNS: Semaphore = Semaphore::const_new(16);

/// Why an agent gave no signature, and what to do.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct SignError(pub(super) String);

/// A [`SecretKey`], or a key in ssh-agent. Clones are cheap.
#[derive(Clone)]
pub struct Signer(Place);

#[derive(Clone)]
enum Place {
    Here(Arc<SecretKey>),
    Agent { agent: Agent, key: PublicKey, patience: Duration },
}

/// Lets one function sign with a [`SecretKey`], which cannot fail, or with a [`Signer`].
pub(crate) trait Signs {
    type Error;

    fn public_key(&self) -> PublicKey;
    fn try_sign(&self, message: &Digest) -> Result<Signature, Self::Error>;
}

impl Signer {
    /// `key`, which the ssh-agent at `socket` must hold. This asks it, and blocks for 5 s at most.
    pub fn in_agent(socket: &Path, key: PublicKey) -> Result<Signer, SignError> {
        Signer::find(Agent::at(socket), &key.fingerprint())
    }

    pub(crate) fn find(agent: Agent, fingerprint: &str) -> Result<Signer, SignError> {
        let key = agent.find(fingerprint)?;
        Ok(Signer(Place::Agent { agent, key, patience: AGENT_PATIENCE }))
    }

    /// The matching public key.
    pub fn public(&self) -> PublicKey {
        match &self.0 {
            Place::Here(key) => key.public(),
            Place::Agent { key, .. } => *key,
        }
    }

    /// Signs a tagged digest. An agent may block this for a minute, and its signature is checked.
    pub fn sign(&self, message: &Digest) -> Result<Signature, SignError> {
        self.sign_bytes(&message.0)
    }

    pub(crate) fn sign_bytes(&self, message: &[u8]) -> Result<Signature, SignError> {
        match &self.0 {
            Place::Here(key) => Ok(key.sign_bytes(message)),
            Place::Agent { agent, key, patience } => agent.sign(*key, message, *patience),
        }
    }

    /// The secret, unless an agent keeps it.
    pub(crate) fn secret(&self) -> Option<&SecretKey> {
        match &self.0 {
            Place::Here(key) => Some(key),
            Place::Agent { .. } => None,
        }
    }

    /// The same key, for which an agent gets no longer than `most`.
    pub(crate) fn within(&self, most: Duration) -> Signer {
        let mut signer = self.clone();
        if let Place::Agent { patience, .. } = &mut signer.0 {
            *patience = most.min(*patience);
        }
        signer
    }

    /// Runs `work`, which signs, so that an agent holds up no other task.
    pub(crate) async fn apart<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Signer) -> Result<T, SignError> + Send + 'static,
    ) -> Result<T, SignError> {
        let Place::Agent { agent, patience, .. } = &self.0 else { return work(self) };
        let deadline = Instant::now() + *patience;
        let turn = timeout_at(deadline, TURNS.acquire()).await.map_err(|_| agent.silent())?;
        let signer = self.within(deadline.saturating_duration_since(Instant::now()));
        let (reply, answer) = oneshot::channel();
        // Not on the runtime's pool, which a process that is ending would have to wait for.
        let started = std::thread::Builder::new().name("agent".into()).spawn(move || {
            let _ = reply.send(work(&signer));
            drop(turn);
        });
        started.map_err(|error| SignError(format!("no thread can ask ssh-agent: {error}")))?;
        answer.await.map_err(|_| agent.silent())?
    }
}

impl From<Arc<SecretKey>> for Signer {
    fn from(key: Arc<SecretKey>) -> Signer {
        Signer(Place::Here(key))
    }
}

impl From<SecretKey> for Signer {
    fn from(key: SecretKey) -> Signer {
        Arc::new(key).into()
    }
}

impl std::fmt::Debug for Signer {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(formatter, "Signer({})", self.public())
    }
}

impl Signs for SecretKey {
    type Error = Infallible;

    fn public_key(&self) -> PublicKey {
        self.public()
    }

    fn try_sign(&self, message: &Digest) -> Result<Signature, Infallible> {
        Ok(self.sign(message))
    }
}

impl Signs for Signer {
    type Error = SignError;

    fn public_key(&self) -> PublicKey {
        self.public()
    }

    fn try_sign(&self, message: &Digest) -> Result<Signature, SignError> {
        self.sign(message)
    }
}
