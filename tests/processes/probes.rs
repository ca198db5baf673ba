//! Looking at a replica as its operator does.

use crate::cluster::{Cluster, PATIENCE, eventually};
use std::io::{Read as _, Write as _};
use std::net::TcpStream;

/// The status code and the body of an answer from the admin port.
pub fn ask(cluster: &Cluster, number: usize, method: &str, path: &str) -> Option<(u16, String)> {
    send(cluster, number, method, path, "")
}

pub fn post(cluster: &Cluster, number: usize, path: &str, body: &str) -> Option<(u16, String)> {
    send(cluster, number, "POST", path, body)
}

fn send(
    cluster: &Cluster,
    number: usize,
    method: &str,
    path: &str,
    body: &str,
) -> Option<(u16, String)> {
    let (mut socket, mut answer) =
        (TcpStream::connect(cluster.address(number, 2)).ok()?, String::new());
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let headers = format!("Host: localhost\r\nConnection: close\r\nContent-Length: {}", body.len());
    write!(socket, "{method} {path} HTTP/1.1\r\n{headers}\r\n\r\n{body}").ok()?;
    socket.read_to_string(&mut answer).ok()?;
    Some((answer.split(' ').nth(1)?.parse().ok()?, answer.split_once("\r\n\r\n")?.1.to_owned()))
}

pub fn metric(cluster: &Cluster, number: usize, series: &str) -> Option<f64> {
    let (_, text) = ask(cluster, number, "GET", "/metrics")?;
    text.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
}

#[track_caller]
pub fn await_metric(cluster: &Cluster, number: usize, series: &str, value: f64) {
    eventually(series, || metric(cluster, number, series).filter(|found| *found == value));
}

/// Waits until the replica warns with these words, in `iaccf status` and on its dashboard.
#[track_caller]
pub fn await_warning(cluster: &Cluster, number: usize, words: &str) {
    eventually(words, || {
        let (_, dashboard) = ask(cluster, number, "GET", "/api/status")?;
        let status = cluster.status()[number]["warnings"].to_string();
        let is_counted = metric(cluster, number, "iaccf_warnings") >= Some(1.0);
        (dashboard.contains(words) && status.contains(words) && is_counted).then_some(())
    });
}

/// Founds a service of one replica, in `replica-0`, with further options for `replica init`.
pub fn found_alone(cluster: &mut Cluster, options: &str) {
    let [peer, admin] = [0, 2].map(|offset| cluster.address(0, offset));
    for words in [
        "key new client.key",
        "key new member.key",
        &format!(
            "replica init --dir replica-0 --member-key member.key --peer-addr {peer} --admin-addr {admin} {options}"
        ),
        "genesis new --client client.pub --member member=member.pub --replica replica-0/endorsement.json",
    ] {
        cluster.run(words).json(0);
    }
    cluster.copy("genesis.json", "replica-0/genesis.json");
    cluster.write("client.toml", "genesis = 'genesis.json'\nkey = 'client.key'");
    cluster.size = 1;
}
