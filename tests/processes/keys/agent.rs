//! An ssh-agent that can be told to fail, on a socket in the test's folder.

use crate::cluster::{Cluster, Said};
use iaccf::crypto::SecretKey;
use std::io::{self, Read as _, Write as _};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    Refuses,
    SignsOtherBytes,
    Hangs,
    HangsUp,
    Babbles,
    AnnouncesFourGigabytes,
}

/// When a fault shows.
#[derive(Clone, Copy, PartialEq)]
pub enum Step {
    Listing,
    Handshake,
    Digest,
}

#[derive(Default)]
struct State {
    fault: Option<(Step, Fault)>,
    asked: Vec<Step>,
    is_locked: bool,
    is_stopped: bool,
}

pub struct Agent {
    pub socket: PathBuf,
    state: Arc<Mutex<State>>,
}

pub fn strings(parts: &[&[u8]]) -> Vec<u8> {
    parts.iter().flat_map(|part| [&(part.len() as u32).to_be_bytes(), *part].concat()).collect()
}

/// A key that lives in a FIDO token. Every agent here lists it first.
pub fn token_key() -> Vec<u8> {
    strings(&[b"sk-ssh-ed25519@openssh.com", &[7; 32], b"ssh:"])
}

impl Agent {
    /// Holds the key that was in `file`, which is deleted.
    pub fn taking(cluster: &Cluster, file: &str) -> Agent {
        let key = Arc::new(iaccf::files::read_secret_key(&cluster.path(file)).unwrap());
        std::fs::remove_file(cluster.path(file)).unwrap();
        let agent = Agent { socket: cluster.path("agent"), state: Arc::default() };
        let (listener, state) = (UnixListener::bind(&agent.socket).unwrap(), agent.state.clone());
        std::thread::spawn(move || {
            for stream in listener.incoming().take_while(|_| !state.lock().unwrap().is_stopped) {
                let (key, state) = (key.clone(), state.clone());
                std::thread::spawn(move || answer(stream?, &key, &state));
            }
        });
        agent
    }

    pub fn fail(&self, fault: Option<(Step, Fault)>) {
        self.state.lock().unwrap().fault = fault;
    }

    pub fn lock(&self) {
        self.state.lock().unwrap().is_locked = true;
    }

    pub fn times_asked(&self, step: Step) -> usize {
        self.state.lock().unwrap().asked.iter().filter(|asked| **asked == step).count()
    }

    pub fn run(&self, cluster: &Cluster, words: &str) -> Said {
        super::run_with(cluster, "SSH_AUTH_SOCK", &self.socket, words)
    }
}

impl Drop for Agent {
    fn drop(&mut self) {
        self.state.lock().unwrap().is_stopped = true;
        drop(UnixStream::connect(&self.socket));
    }
}

fn answer(mut stream: UnixStream, key: &SecretKey, state: &Mutex<State>) -> io::Result<()> {
    let mut length = [0; 4];
    stream.read_exact(&mut length)?;
    let mut request = vec![0; u32::from_be_bytes(length) as usize];
    stream.read_exact(&mut request)?;
    let blob = strings(&[b"ssh-ed25519", &key.public().0]);
    let message = request.get(9 + blob.len()..request.len().saturating_sub(4)).unwrap_or_default();
    let step = match (request[0], message.len()) {
        (11, _) => Step::Listing,
        (_, 32) => Step::Digest,
        _ => Step::Handshake,
    };
    let (fault, is_locked) = {
        let mut state = state.lock().unwrap();
        state.asked.push(step);
        (state.fault.filter(|(at, _)| *at == step).map(|(_, fault)| fault), state.is_locked)
    };
    let signed = |message: &[u8]| {
        [vec![14], strings(&[&strings(&[b"ssh-ed25519", &key.sign_bytes(message).0])])].concat()
    };
    let reply = match (fault, step) {
        (Some(Fault::Refuses), _) => vec![5],
        (Some(Fault::SignsOtherBytes), _) => signed(b"other bytes"),
        (Some(Fault::Hangs), _) => return stream.read_exact(&mut [0]),
        (Some(Fault::HangsUp), _) => return Ok(()),
        (Some(Fault::Babbles), _) => vec![12, 0, 0, 0, 9, 0xff, 0xff, 0xff, 0xff, 1],
        (Some(Fault::AnnouncesFourGigabytes), _) => return stream.write_all(&[0xff; 4]),
        (None, Step::Listing) if is_locked => vec![12, 0, 0, 0, 0],
        (None, Step::Listing) => {
            [vec![12, 0, 0, 0, 2], strings(&[&token_key(), b"token", &blob, b"ours"])].concat()
        }
        (None, _) => signed(message),
    };
    stream.write_all(&strings(&[&reply]))
}
