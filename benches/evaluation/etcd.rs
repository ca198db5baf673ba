//! Three etcd nodes on loopback, written to through gRPC.

use crate::cluster::{Process, eventually, reserve_ports};
use crate::service::{ACCOUNTS, Run, seconds};
use bytes::Bytes;
use h2::client::SendRequest;
use std::io::{Read as _, Write as _};
use std::net::{TcpListener, TcpStream};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

/// About the size of a signed SmallBank request.
const VALUE_BYTES: usize = 200;
const CONNECTIONS: usize = 4;

/// Frozen between its turns, like the services that it is compared with.
pub struct Etcd {
    nodes: Vec<Process>,
    base_port: u16,
    _folder: tempfile::TempDir,
    _reservation: TcpListener,
}

impl Etcd {
    /// `None` if it is not installed.
    pub fn start() -> Option<Etcd> {
        if Command::new("etcd").arg("--version").output().is_err() {
            println!("No etcd: install Debian's `etcd-server`.");
            return None;
        }
        let ((base_port, _reservation), folder) = (reserve_ports(), tempfile::tempdir().unwrap());
        let url = |port: u16| format!("http://127.0.0.1:{}", base_port + port);
        let peers = [0, 1, 2].map(|node| format!("node-{node}={}", url(10 + node))).join(",");
        let start = |node: u16| {
            let mut command = Command::new("etcd");
            command.current_dir(folder.path()).stdout(Stdio::null()).stderr(Stdio::null());
            command.args(["--name", &format!("node-{node}"), "--initial-cluster", &peers]);
            command.args([
                "--listen-client-urls",
                &url(node),
                "--advertise-client-urls",
                &url(node),
            ]);
            command.args([
                "--listen-peer-urls",
                &url(10 + node),
                "--initial-advertise-peer-urls",
                &url(10 + node),
            ]);
            Process::spawn(&mut command)
        };
        let etcd =
            Etcd { nodes: (0..3).map(start).collect(), base_port, _folder: folder, _reservation };
        etcd.put(1);
        Some(etcd)
    }

    pub fn best_concurrency(&self) -> usize {
        let tried = [256, 1024, 4096, 8192].map(|writers| (self.put(writers).rate, writers));
        println!("etcd's writes a second, and writers: {tried:.0?}");
        tried.into_iter().max_by(|one, other| one.0.total_cmp(&other.0)).unwrap().1
    }

    /// One run, in which each writer waits for its answer before it writes again.
    pub fn put(&self, writers: usize) -> Run {
        self.offer(writers, 1, None)
    }

    /// The same, `lengths` times as long. With a `rate`, latency counts from when a write was due.
    pub fn offer(&self, writers: usize, lengths: usize, rate: Option<f64>) -> Run {
        self.nodes.iter().for_each(|node| node.signal(libc::SIGCONT));
        let leader = eventually("etcd has a leader", || {
            (self.base_port..self.base_port + 3).find(|port| leads(*port))
        });
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let run = runtime.block_on(write_to(leader, writers, lengths, rate));
        self.nodes.iter().for_each(|node| node.signal(libc::SIGSTOP));
        run
    }
}

fn leads(port: u16) -> bool {
    let metrics = TcpStream::connect(("127.0.0.1", port)).and_then(|mut socket| {
        let mut text = String::new();
        socket.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
        socket.read_to_string(&mut text).map(|_| text)
    });
    metrics.is_ok_and(|text| text.contains("\netcd_server_is_leader 1"))
}

async fn write_to(port: u16, writers: usize, lengths: usize, rate: Option<f64>) -> Run {
    let mut connections = Vec::new();
    for _ in 0..CONNECTIONS {
        let socket = tokio::net::TcpStream::connect(("127.0.0.1", port)).await.unwrap();
        socket.set_nodelay(true).unwrap();
        let (sender, connection) = h2::client::Builder::new()
            .data_frame_budget(64 << 20)
            .initial_connection_window_size(16 << 20)
            .handshake(socket)
            .await
            .unwrap();
        tokio::spawn(connection);
        connections.push(sender);
    }
    let (start, length) = (Instant::now(), Duration::from_secs((lengths * seconds()) as u64));
    let mut tasks = tokio::task::JoinSet::new();
    for (writer, connection) in connections.iter().cycle().take(writers).enumerate() {
        let connection = connection.clone();
        tasks.spawn(async move {
            let mut latencies = Vec::new();
            for turn in (writer..).step_by(writers) {
                let due = |rate: f64| start + Duration::from_secs_f64(turn as f64 / rate);
                let sent = rate.map_or_else(Instant::now, due);
                if sent >= start + length {
                    break;
                }
                if rate.is_some() {
                    tokio::time::sleep_until(sent.into()).await;
                }
                let stored = put_one(connection.clone(), port).await.unwrap();
                latencies.extend(stored.then(|| sent.elapsed()));
            }
            latencies
        });
    }
    Run::of(tasks.join_all().await.concat(), start.elapsed().as_secs_f64())
}

/// Says whether etcd stored the value, which it may refuse to do under load.
async fn put_one(connection: SendRequest<Bytes>, port: u16) -> Result<bool, h2::Error> {
    // A `PutRequest` in protobuf: field 1 is the key, and field 2 the value.
    let key = u64::from(fastrand::u32(..ACCOUNTS)).to_be_bytes();
    let value_length = [VALUE_BYTES as u8 | 0x80, (VALUE_BYTES >> 7) as u8];
    let message = [&[0x0a, 8][..], &key, &[0x12], &value_length, &[7; VALUE_BYTES]].concat();
    let request = http::Request::post(format!("http://127.0.0.1:{port}/etcdserverpb.KV/Put"))
        .header("content-type", "application/grpc")
        .header("te", "trailers");
    let (response, mut stream) =
        connection.ready().await?.send_request(request.body(()).unwrap(), false)?;
    stream.send_data(
        [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat().into(),
        true,
    )?;
    let mut body = response.await?.into_body();
    while let Some(chunk) = body.data().await {
        body.flow_control().release_capacity(chunk?.len())?;
    }
    Ok(body.trailers().await?.is_some_and(|trailers| trailers["grpc-status"] == "0"))
}
