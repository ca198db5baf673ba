//! A gateway's process, a small HTTP client, and the check of a compact answer.

use crate::cluster::{Cluster, PATIENCE, Process, eventually};
use iaccf::crypto::merkle::node_hash;
use iaccf::crypto::{Digest, verify_all};
use iaccf::protocol::{
    Authenticator, CommitProof, Handover, Header, Index, Lineage, Outcome, Request, RequestFile,
    Salt, Transaction, Version,
};
use serde_json::Value;
use std::collections::BTreeMap;
use std::io::{self, BufRead as _, BufReader, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};

pub struct Gateway {
    pub process: Process,
    pub address: String,
}

/// One HTTP/1.1 connection.
pub struct Connection<S = TcpStream>(pub BufReader<S>);

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    /// By their names in lower case.
    pub headers: BTreeMap<String, String>,
    pub body: String,
}

/// The answer to `?form=compact`.
#[derive(serde::Deserialize)]
pub struct Compact {
    pub index: Index,
    pub outcomes: Vec<Outcome>,
    authenticator: Authenticator,
    flanks: Vec<Digest>,
    header: Header,
    commit: CommitProof,
    handovers: Vec<Handover>,
}

impl Gateway {
    /// It listens when this returns. Unless `options` say otherwise, it outwaits a slow machine.
    pub fn start(cluster: &Cluster, options: &str) -> Gateway {
        let timeout = if options.contains("--timeout") { "" } else { "--timeout 170" };
        let words = format!("gateway --listen 127.0.0.1:0 {timeout} {options}");
        Gateway::spawn(&mut cluster.command(&words))
    }

    /// `command` must print a document that names the gateway.
    pub fn spawn(command: &mut Command) -> Gateway {
        let (mut process, mut line) =
            (Process::spawn(command.stdout(Stdio::piped())), String::new());
        BufReader::new(process.0.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        let said: Value = serde_json::from_str(&line).unwrap();
        let url = said["gateway"].as_str().unwrap_or_else(|| panic!("no gateway: {line}"));
        Gateway { process, address: url.split_once("://").unwrap().1.into() }
    }

    pub fn ready(self) -> Gateway {
        let ask = || self.connect().ask("GET /readyz", &[], b"").ok();
        eventually("the gateway is ready", || ask().filter(|answer| answer.status == 200));
        self
    }

    pub fn connect(&self) -> Connection {
        Connection::open(&self.address).unwrap()
    }
}

impl Connection {
    pub fn open(address: &str) -> io::Result<Connection> {
        let socket = TcpStream::connect(address)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.set_nodelay(true)?;
        Ok(Connection(BufReader::new(socket)))
    }
}

impl<S: Read + Write> Connection<S> {
    /// `target` is a method and a path. `Host` and the body's length are added unless `headers` have them.
    pub fn send(&mut self, target: &str, headers: &[&str], body: &[u8]) -> io::Result<()> {
        let has = |name: &str| headers.iter().any(|header| header.starts_with(name));
        let mut head = format!("{target} HTTP/1.1\r\n");
        if !has("Host:") {
            head += "Host: localhost\r\n";
        }
        if !has("Content-Length:") && !has("Transfer-Encoding:") {
            head += &format!("Content-Length: {}\r\n", body.len());
        }
        head.extend(headers.iter().flat_map(|header| [header, "\r\n"]));
        self.0.get_mut().write_all(&[head.as_bytes(), b"\r\n", body].concat())
    }

    /// The body of a stream of events is left for [`chunk`](Self::chunk).
    pub fn ask(&mut self, target: &str, headers: &[&str], body: &[u8]) -> io::Result<Response> {
        self.send(target, headers, body)?;
        self.receive(!target.starts_with("HEAD"))
    }

    pub fn receive(&mut self, has_body: bool) -> io::Result<Response> {
        let status = self.line()?.split(' ').nth(1).unwrap().parse().unwrap();
        let (mut headers, mut body) = (BTreeMap::new(), Vec::new());
        while let Some((name, value)) = self.line()?.split_once(": ") {
            headers.insert(name.to_ascii_lowercase(), value.to_owned());
        }
        if has_body && headers.get("content-type").is_some_and(|kind| kind != "text/event-stream") {
            match headers.get("content-length") {
                Some(length) => body = self.bytes(length.parse().unwrap())?,
                None => {
                    while let Some(chunk) = self.chunk()? {
                        body.extend(chunk);
                    }
                }
            }
        }
        Ok(Response { status, headers, body: String::from_utf8(body).unwrap() })
    }

    /// `None` at the body's end.
    pub fn chunk(&mut self) -> io::Result<Option<Vec<u8>>> {
        let length = usize::from_str_radix(&self.line()?, 16).unwrap();
        let chunk = self.bytes(length)?;
        self.line().map(|_| Some(chunk).filter(|_| length > 0))
    }

    fn bytes(&mut self, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        self.0.read_exact(&mut bytes).map(|()| bytes)
    }

    fn line(&mut self) -> io::Result<String> {
        let mut line = String::new();
        self.0.read_line(&mut line)?;
        line.strip_suffix("\r\n").map(String::from).ok_or(ErrorKind::UnexpectedEof.into())
    }
}

impl Response {
    /// Its JSON, given that its status must be 200.
    #[track_caller]
    pub fn json(&self) -> Value {
        assert_eq!(self.status, 200, "{}", self.body);
        serde_json::from_str(&self.body).unwrap()
    }

    #[track_caller]
    pub fn problem(&self, status: u16, code: &str) -> Value {
        let problem: Value = serde_json::from_str(&self.body).unwrap();
        assert_eq!((self.status, &problem["code"]), (status, &code.into()), "{:.500}", self.body);
        problem
    }
}

pub fn fresh_salt() -> Salt {
    Salt(fastrand::u128(..).to_le_bytes())
}

/// What is posted to `/v1/requests`.
pub fn file_of(request: &Request) -> Vec<u8> {
    serde_json::to_vec(&RequestFile { version: Version, request: request.clone() }).unwrap()
}

impl Compact {
    /// Reads the answer to `request`, and checks it as docs/wire.md says.
    pub fn verified(response: &Response, request: &Request, lineage: &Lineage) -> Compact {
        assert_eq!(response.status, 200, "{}", response.body);
        let answer: Compact = serde_json::from_str(&response.body).unwrap();
        let Compact { index, outcomes, header, .. } = &answer;
        assert_eq!(answer.authenticator, request.authenticator());
        assert!(request.may_run_at(*index, lineage.genesis().parameters.request_window));
        let ends_batch = *index + outcomes.len() as u64 == header.next_index();
        assert!(outcomes.len() == request.calls() || ends_batch);
        let leaf = |(position, outcome): (usize, &Outcome)| {
            let request = request.call(position).unwrap_or_else(|| request.clone());
            Transaction { request, outcome: outcome.clone() }.leaf(*index + position as u64)
        };
        let root = answer.climb(outcomes.iter().enumerate().map(leaf).collect());
        assert_eq!(root, header.transactions_root);
        let (lineage, mut claims) = (lineage.follow(&answer.handovers).unwrap(), Vec::new());
        answer.commit.claims(header, lineage.current(), &mut claims).unwrap();
        assert!(verify_all(&claims));
        answer
    }

    fn climb(&self, mut nodes: Vec<Digest>) -> Digest {
        let mut first = (self.index.0 - self.header.first_index.0) as usize;
        let (mut size, mut flanks) = (self.header.count as usize, self.flanks.iter().copied());
        assert!(first + nodes.len() <= size);
        while size > 1 {
            if first % 2 == 1 {
                nodes.insert(0, flanks.next().unwrap());
                first -= 1;
            }
            if nodes.len() % 2 == 1 && first + nodes.len() < size {
                nodes.push(flanks.next().unwrap());
            }
            let parent =
                |pair: &[Digest]| pair.get(1).map_or(pair[0], |right| node_hash(&pair[0], right));
            (nodes, first, size) =
                (nodes.chunks(2).map(parent).collect(), first / 2, size.div_ceil(2));
        }
        assert_eq!(flanks.next(), None);
        nodes[0]
    }
}
