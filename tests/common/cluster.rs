//! A service of real processes in a temporary folder, on free loopback ports.

use iaccf::audit::{OfflineLedger, Source as _};
use iaccf::client::{Client, ClientOptions, Profile};
use iaccf::protocol::Lineage;
use serde_json::Value;
use std::collections::BTreeMap;
use std::fs::File;
use std::net::TcpListener;
use std::os::unix::process::CommandExt as _;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

pub const PATIENCE: Duration = Duration::from_secs(180);
/// Ten ports for each of up to twenty replicas.
const PORTS: u16 = 200;

/// The binary under test: `IACCF_BINARY`, or the one that cargo built.
pub fn binary() -> PathBuf {
    std::env::var_os("IACCF_BINARY")
        .map_or(env!("CARGO_BIN_EXE_iaccf").into(), |path| std::path::absolute(path).unwrap())
}

/// Waits until `probe` finds something.
#[track_caller]
pub fn eventually<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(Instant::now() < deadline, "this never happened: {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// A block of free ports below those that the system hands out. Holding its last one reserves it.
pub fn reserve_ports() -> (u16, TcpListener) {
    // A child that another test is just starting holds our sockets for a moment, so these must not listen.
    let is_free = |port: u16| {
        let probe = tokio::net::TcpSocket::new_v4().unwrap();
        probe.set_reuseaddr(true).unwrap();
        probe.bind(([127, 0, 0, 1], port).into()).is_ok()
    };
    let claim = |base: u16| {
        let reservation = TcpListener::bind(("127.0.0.1", base + PORTS - 1)).ok()?;
        (base..base + PORTS - 1).all(is_free).then_some((base, reservation))
    };
    eventually("free ports", || claim(24_000 + PORTS * fastrand::u16(..40)))
}

/// Has `command` run under a limit on one of `setrlimit`'s resources.
pub fn restrict(command: &mut Command, resource: i32, most: u64) {
    let limit = libc::rlimit { rlim_cur: most, rlim_max: most };
    // SAFETY: `setrlimit` is async-signal-safe, and reads only the closure's own copy of `limit`.
    unsafe {
        command.pre_exec(move || match libc::setrlimit(resource as _, &limit) {
            0 => Ok(()),
            _ => Err(std::io::Error::last_os_error()),
        })
    };
}

/// A child process that is killed when this is dropped, or when its parent dies.
pub struct Process(pub Child);

impl Process {
    pub fn spawn(command: &mut Command) -> Process {
        #[cfg(target_os = "linux")]
        // SAFETY: `prctl` is async-signal-safe, and the closure touches no memory of the parent.
        unsafe {
            command.pre_exec(|| {
                if libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL) == 0 {
                    Ok(())
                } else {
                    Err(std::io::Error::last_os_error())
                }
            })
        };
        Process(command.stdin(Stdio::null()).spawn().unwrap())
    }

    pub fn signal(&self, signal: i32) {
        // SAFETY: `kill` takes plain numbers, and the id is that of our own child, not yet reaped.
        assert_eq!(unsafe { libc::kill(self.0.id() as i32, signal) }, 0);
    }

    #[track_caller]
    pub fn exit_code(&mut self) -> Option<i32> {
        eventually("the process ends", || self.0.try_wait().unwrap()).code()
    }

    /// Memory that is not mapped from files, in bytes.
    pub fn memory(&self) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.0.id())).unwrap();
        1024 * status
            .lines()
            .find_map(|line| {
                line.strip_prefix("RssAnon:")?.trim().strip_suffix(" kB")?.parse::<u64>().ok()
            })
            .unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// What a finished command said.
pub struct Said {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Said {
    /// Its JSON output, given that it must have exited with `code`.
    #[track_caller]
    pub fn json(&self, code: i32) -> Value {
        assert_eq!(self.code, Some(code), "{}{}", self.stdout, self.stderr);
        serde_json::from_str(&self.stdout).unwrap()
    }

    /// The same, for one document a line.
    #[track_caller]
    pub fn lines(&self, code: i32) -> Vec<Value> {
        assert_eq!(self.code, Some(code), "{:.2000}{}", self.stdout, self.stderr);
        self.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    #[track_caller]
    pub fn failed(&self, code: i32, words: &str) {
        assert!(
            self.code == Some(code) && (self.stderr.contains(words) || self.stdout.contains(words)),
            "expected {code} and {words:?}, got {:?}: {}{}",
            self.code,
            self.stdout,
            self.stderr
        );
    }
}

pub struct Cluster {
    pub replicas: BTreeMap<usize, Process>,
    pub runtime: tokio::runtime::Runtime,
    pub base_port: u16,
    pub size: usize,
    folder: tempfile::TempDir,
    _reservation: TcpListener,
}

impl Cluster {
    /// An empty folder, and free ports.
    pub fn unfounded() -> Cluster {
        let ((base_port, _reservation), folder) =
            (reserve_ports(), tempfile::Builder::new().prefix("iaccf test ").tempdir().unwrap());
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build()
            .unwrap();
        Cluster { replicas: BTreeMap::new(), runtime, base_port, size: 0, folder, _reservation }
    }

    /// `local init` with these further options. Nothing runs yet.
    pub fn init(options: &str) -> Cluster {
        let mut cluster = Cluster::unfounded();
        cluster
            .run(&format!("local init --dir . --base-port {} {options}", cluster.base_port))
            .json(0);
        cluster.size = cluster.genesis().genesis().configuration.replicas.len();
        cluster
    }

    pub fn running(options: &str) -> Cluster {
        let mut cluster = Cluster::init(options);
        cluster.start_all();
        cluster
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn config(&self, number: usize) -> PathBuf {
        self.path(format!("replica-{number}/replica.toml"))
    }

    pub fn genesis(&self) -> Lineage {
        iaccf::files::read_genesis(&self.path("genesis.json")).unwrap()
    }

    pub fn address(&self, number: usize, offset: u16) -> String {
        format!("127.0.0.1:{}", self.base_port + 10 * number as u16 + offset)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    /// The binary with `--json`, in the cluster's folder. `words` are split at spaces.
    pub fn command(&self, words: &str) -> Command {
        self.command_of(&binary(), words)
    }

    pub fn command_of(&self, binary: &Path, words: &str) -> Command {
        let mut command = Command::new(binary);
        command
            .arg("--json")
            .args(words.split_whitespace())
            .current_dir(self.folder.path())
            .env("IACCF_PROFILE", "client.toml")
            .env("TMPDIR", self.folder.path())
            // Or a test would reach the keys of whoever runs it.
            .env_remove("SSH_AUTH_SOCK")
            .env_remove("IACCF_PASSPHRASE")
            .env_remove("IACCF_PASSPHRASE_FILE");
        command
    }

    pub fn finish(command: &mut Command) -> Said {
        let output = command.stdin(Stdio::null()).output().unwrap();
        let [stdout, stderr] =
            [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        Said { code: output.status.code(), stdout, stderr }
    }

    pub fn run(&self, words: &str) -> Said {
        Cluster::finish(&mut self.command(words))
    }

    /// Starts `command` as replica `number`, logging to a file. One that still runs is killed first.
    pub fn start_as(&mut self, number: usize, command: &mut Command) {
        self.kill(number);
        let log = File::options()
            .create(true)
            .append(true)
            .open(self.path(format!("replica-{number}.log")))
            .unwrap();
        self.replicas.insert(number, Process::spawn(command.stdout(Stdio::null()).stderr(log)));
    }

    pub fn replica_command(&self, number: usize) -> Command {
        self.command(&format!("replica run --config replica-{number}/replica.toml"))
    }

    pub fn start(&mut self, number: usize) {
        self.start_as(number, &mut self.replica_command(number));
    }

    pub fn start_all(&mut self) {
        (0..self.size).for_each(|number| self.start(number));
        self.await_index(0..self.size, 0);
    }

    pub fn kill(&mut self, number: usize) {
        self.replicas.remove(&number);
    }

    pub fn log(&self, number: usize) -> String {
        self.read(&format!("replica-{number}.log"))
    }

    /// The names of the replica's whole checkpoints, oldest first.
    pub fn checkpoints(&self, number: usize) -> Vec<String> {
        let folder = self.path(format!("replica-{number}/data/checkpoints"));
        let names = iaccf::disk::Disk::list(&iaccf::disk::Folder::read_only(&folder)).unwrap();
        names.into_iter().filter(|name| !name.contains('.')).collect()
    }

    /// It outwaits a handshake, so only a replica that a client gives up on is unreachable.
    pub fn status(&self) -> Vec<Value> {
        self.run("status --timeout 5").json(0)["replicas"].as_array().unwrap().clone()
    }

    /// The primary of the highest view that any replica is in.
    pub fn primary(&self) -> usize {
        eventually("a primary", || {
            let status = self.status();
            let view = status.iter().map(|replica| replica["view"].as_u64()).max()?;
            let leads = |replica: &&Value| {
                replica["primary"] == true
                    && replica["state"] == "active"
                    && replica["view"].as_u64() == view
            };
            status.iter().find(leads)?["name"].as_str()?.strip_prefix("replica-")?.parse().ok()
        })
    }

    /// Waits until each of these replicas serves, and has committed `index`.
    #[track_caller]
    pub fn await_status(&self, numbers: impl IntoIterator<Item = usize> + Clone, index: u64) {
        let is_there = |replica: &Value| {
            replica["committed_index"].as_u64() >= Some(index)
                && ["active", "following"].contains(&replica["state"].as_str().unwrap())
        };
        eventually("replicas catch up", || {
            let status = self.status();
            numbers
                .clone()
                .into_iter()
                .all(|number| {
                    status.iter().any(|replica| {
                        replica["name"] == format!("replica-{number}") && is_there(replica)
                    })
                })
                .then_some(())
        });
    }

    /// Also waits until their data folders show it, since a status comes before the commit's record.
    #[track_caller]
    pub fn await_index(&self, numbers: impl IntoIterator<Item = usize> + Clone, index: u64) {
        self.await_status(numbers.clone(), index);
        for number in numbers.into_iter().filter(|_| index > 0) {
            eventually("the commit is on disk", || {
                let data = self.path(format!("replica-{number}/data"));
                let stored = OfflineLedger::open(&data, None).ok()?;
                (stored.ledger().committed().next_index().0 > index).then_some(())
            });
        }
    }

    /// Waits until a command that only reads is refused with `cause`. Any one replica can answer a
    /// read, and one that has committed a batch may have yet to execute it.
    #[track_caller]
    pub fn await_refusal(&self, words: &str, cause: &str) {
        eventually(cause, || Some(self.run(words)).filter(|said| said.code != Some(0)))
            .failed(1, cause);
    }

    pub fn client_with(&self, options: ClientOptions) -> Client {
        let _inside = self.runtime.enter();
        Profile::load(&self.path("client.toml")).unwrap().connect_with(options).unwrap()
    }

    pub fn client(&self) -> Client {
        let mut options = ClientOptions::default();
        options.timeout = PATIENCE;
        self.client_with(options)
    }

    /// Proposes `actions` as member-0, and has members vote until they pass.
    #[track_caller]
    pub fn pass(&self, actions: Value) {
        self.write("proposal.json", serde_json::json!({ "actions": actions }).to_string());
        let id = self.run("gov propose proposal.json --key member-0.key").json(0)["proposal"]
            .as_str()
            .unwrap()
            .to_owned();
        assert!((0..self.size).any(|member| {
            self.run(&format!("gov vote {id} yes --key member-{member}.key")).json(0)["state"]
                == "passed"
        }));
    }

    pub fn copy(&self, from: &str, to: &str) {
        let _ = std::fs::remove_dir_all(self.path(to));
        assert!(
            Command::new("cp")
                .arg("-R")
                .args([self.path(from), self.path(to)])
                .status()
                .unwrap()
                .success()
        );
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if std::thread::panicking() {
            for number in 0..20 {
                let log = std::fs::read_to_string(self.path(format!("replica-{number}.log")))
                    .unwrap_or_default();
                let lines: Vec<&str> =
                    log.lines().filter(|line| !line.contains("connect")).collect();
                lines[lines.len().saturating_sub(8)..]
                    .iter()
                    .for_each(|line| eprintln!("replica-{number}: {line}"));
            }
        }
    }
}
