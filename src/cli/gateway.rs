//! `iaccf gateway`

use super::connect::{self, Connected};
use super::output::{Exit, Failure, Printer};
use super::replica::{
    after_grace, ignore_reload_signals, raise_descriptor_limit, stop_signal, survive_size_limit,
};
use crate::client::ClientOptions;
use crate::files;
use crate::gateway::{self, Keys, Origin, Retention, Settings};
use crate::guard::{self, Guard};
use crate::protocol::check_address;
use serde_json::json;
use std::net::TcpListener;
use std::path::PathBuf;
use std::time::Duration;

#[derive(clap::Args)]
pub(super) struct Options {
    /// Where to serve; any address but a loopback one needs --token
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:7403")]
    listen: String,
    /// Sign calls with the profile's key, for whoever can reach the gateway
    #[arg(long)]
    sign: bool,
    /// A file with a secret of 16 characters or more, which callers must give
    #[arg(long, value_name = "FILE")]
    token: Option<PathBuf>,
    /// Serve HTTPS with this chain of certificates, in PEM form
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_certificate: Option<PathBuf>,
    /// The certificate's private key
    #[arg(long, value_name = "FILE", requires = "tls_certificate")]
    tls_key: Option<PathBuf>,
    /// A further host name by which callers reach it; may be repeated
    #[arg(long, value_name = "NAME")]
    host: Vec<String>,
    /// Let the pages of this origin, such as https://app.example, use it; may be repeated
    #[arg(long, value_name = "URL")]
    origin: Vec<Origin>,
    /// Connections at once; an eighth of them may be streams
    #[arg(long, value_name = "N", default_value_t = 1024, value_parser = clap::value_parser!(u16).range(8..=4096))]
    max_connections: u16,
    /// The folder for idempotency keys [default: the profile's name with .gateway in place of .toml]
    #[arg(long, value_name = "DIR", requires = "sign")]
    state: Option<PathBuf>,
    /// Idempotency keys to keep
    #[arg(long, value_name = "N", requires = "sign", default_value_t = 1_000_000, value_parser = clap::value_parser!(u32).range(1..))]
    max_keys: u32,
    /// How old an idempotency key must be before it can give way to a new one
    #[arg(long, value_name = "SECONDS", requires = "sign", default_value = "86400", value_parser = connect::seconds)]
    key_lifetime: Duration,
    #[command(flatten)]
    connection: connect::Options,
}

pub(super) async fn run(options: Options, printer: &Printer) -> Result<Exit, Failure> {
    let signal = stop_signal()?;
    ignore_reload_signals()?;
    survive_size_limit()?;
    raise_descriptor_limit();
    let guard = options.guard()?;
    let tls = options.tls_certificate.as_ref().zip(options.tls_key.as_ref());
    let tls = tls.map(|(certificate, key)| guard::tls(certificate, key)).transpose()?;
    let profile = options.connection.load()?;
    let (lineage, key) = (profile.lineage()?, profile.signer()?);
    let keys = options.sign.then(|| options.open_keys()).transpose()?;
    let mut client = ClientOptions { addresses: profile.addresses.clone(), ..Default::default() };
    client.timeout = options.connection.timeout.unwrap_or(client.timeout);

    let listener = options.listen()?;
    let url = format!("http{}://{}", if tls.is_some() { "s" } else { "" }, listener.local_addr()?);
    if tls.is_none() && !guard::is_loopback(&options.listen) {
        tracing::warn!("the token travels in the clear; give --tls-certificate and --tls-key");
    }
    let role = match keys {
        Some(_) => format!("signs as {}", key.public()),
        None => "signs nothing".into(),
    };
    let connections = options.max_connections.into();
    let settings =
        Settings { lineage, key, client, keys, guard, origins: options.origin, connections };
    let running = gateway::start(settings, listener, tls).await?;
    printer.show(&json!({ "gateway": url }), [format!("The gateway is at {url}, and {role}.")])?;

    let connected = Connected { client: running.client.clone(), profile };
    let stop = async {
        signal.await;
        after_grace(|| std::process::exit(Exit::Error as i32));
    };
    connected.remembering(running.serve_until(stop)).await?;
    Ok(Exit::Done)
}

impl Options {
    fn guard(&self) -> Result<Guard, Failure> {
        if self.listen.parse::<std::net::SocketAddr>().is_err() {
            check_address(&self.listen)
                .map_err(|problem| Failure::error(format!("--listen: {problem}")))?;
        }
        if self.token.is_none() && !guard::is_loopback(&self.listen) {
            return Err(Failure::error(format!(
                "{} is not a loopback address, so --token must name a file that holds a secret of 16 characters or more",
                self.listen
            )));
        }
        Ok(Guard::new(&self.listen, &self.host, self.token.as_deref())?)
    }

    fn open_keys(&self) -> Result<Keys, Failure> {
        let profile = &self.connection.profile;
        let beside = || files::is_lasting(profile).then(|| profile.with_extension("gateway"));
        let folder = self.state.clone().or_else(beside).ok_or_else(|| {
            Failure::error("the profile is not a file, so name a folder with --state")
        })?;
        let retention = Retention { most: self.max_keys, lifetime: self.key_lifetime };
        Keys::open(&folder, retention).map_err(|error| {
            Failure::error(format!("{error}. A signing gateway needs a --state folder of its own"))
        })
    }

    fn listen(&self) -> Result<TcpListener, Failure> {
        TcpListener::bind(&self.listen).map_err(|error| {
            Failure::error(format!(
                "cannot listen on {}: {error}; stop what uses that port, or choose another with --listen",
                self.listen
            ))
        })
    }
}
