//! Who may use a gateway: hosts, origins, the token and TLS.

use super::contract::Contract;
use super::harness::{Connection, Gateway};
use super::{DEPOSIT, ONE, level};
use crate::cluster::Cluster;
use std::io::BufReader;
use std::sync::Arc;

const TOKEN: &str = "a secret of some length";
const BEARER: &str = "Authorization: Bearer a secret of some length";
const FRIEND: &str = "Origin: https://app.example";

pub fn only_named_hosts_origins_and_the_token_get_in(cluster: &Cluster, api: &Contract) {
    cluster.write("token", format!("{TOKEN}\n"));
    let options = "--sign --state guarded --token token --host ledger.example --origin HTTPS://App.example:443/";
    let gateway = &Gateway::start(cluster, options).ready();
    let own = format!("Origin: http://{}", gateway.address);
    for (route, operation) in api.operations() {
        let target =
            route.replace("{procedure}", "smallbank.deposit_checking").replace("{index}", "1");
        let body = if target.starts_with("POST") { ONE } else { "" };
        for stranger in [
            "Host: rebound.example",
            "Origin: https://app.example.evil.example",
            "Origin: http://app.example",
            "Origin: null",
            &own,
            "Sec-Fetch-Site: cross-site",
            "Sec-Fetch-Site: same-site",
        ] {
            let response = api.ask(gateway, &target, &[BEARER, stranger], body);
            response.problem(403, "forbidden");
            assert!(!response.headers.contains_key("access-control-allow-origin"));
        }
        for headers in [&[FRIEND][..], &[FRIEND, "Authorization: Bearer a secret of some lengtH"]] {
            let response = api.ask(gateway, &target, headers, body);
            assert_eq!(response.status == 401, operation.get("security").is_none(), "{route}");
            // A page can read a refusal too.
            assert_eq!(response.headers["access-control-allow-origin"], "https://app.example");
            assert_eq!(response.headers["access-control-expose-headers"], "retry-after");
        }
    }
    let preflight = |origin| {
        let headers = [origin, "Access-Control-Request-Method: POST"];
        gateway.connect().ask(&format!("OPTIONS {DEPOSIT}"), &headers, b"").unwrap()
    };
    assert_eq!([preflight(FRIEND).status, preflight("Origin: null").status], [200, 403]);
    for name in ["authorization", "content-type", "idempotency-key", "last-event-id"] {
        assert!(preflight(FRIEND).headers["access-control-allow-headers"].contains(name));
    }
    assert_eq!(level(cluster), 0);
    let from_a_page = [BEARER, FRIEND, "Sec-Fetch-Site: cross-site", "Host: ledger.example:443"];
    assert_eq!(api.ask(gateway, &format!("POST {DEPOSIT}"), &from_a_page, ONE).json()["index"], 1);
}

#[test]
fn unsafe_settings_are_refused_and_tls_serves_without_logging_the_token() {
    let cluster = Cluster::init("--replicas 1");
    let made = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let pem = |label: &str, der: &[u8]| {
        let text = base64::Engine::encode(&base64::engine::general_purpose::STANDARD, der);
        format!("-----BEGIN {label}-----\n{text}\n-----END {label}-----\n")
    };
    cluster.write("tls.crt", pem("CERTIFICATE", made.cert.der()));
    cluster.write("tls.key", pem("PRIVATE KEY", &made.signing_key.serialize_der()));
    cluster.write("token", TOKEN);
    cluster.write("short", "secret");
    for (options, code, words) in [
        ("--listen 0.0.0.0:0", 1, "--token must name a file"),
        ("--listen 7403", 1, "--listen"),
        ("--token short", 1, "16 characters or more"),
        ("--tls-certificate tls.crt", 2, "--tls-key"),
        ("--tls-certificate tls.crt --tls-key token", 1, "not a private key"),
        ("--origin *", 2, "name one origin"),
        ("--origin null", 2, "name one origin"),
        ("--origin https://*.example", 2, "name one origin"),
        ("--origin https://app.example/page", 2, "name one origin"),
        ("--state keys", 2, "--sign"),
    ] {
        cluster.run(&format!("gateway {options}")).failed(code, words);
    }

    let words =
        "gateway --listen 127.0.0.1:0 --token token --tls-certificate tls.crt --tls-key tls.key";
    let log = std::fs::File::create(cluster.path("gateway.log")).unwrap();
    let mut gateway = Gateway::spawn(cluster.command(words).env("IACCF_LOG", "trace").stderr(log));
    cluster
        .run(&format!("gateway --listen {}", gateway.address))
        .failed(1, "choose another with --listen");
    let mut roots = rustls::RootCertStore::empty();
    roots.add(made.cert.der().clone()).unwrap();
    #[allow(deprecated, reason = "it is the provider that the product uses")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let config = rustls::ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    let tls = rustls::ClientConnection::new(Arc::new(config), "localhost".try_into().unwrap());
    let socket = gateway.connect().0.into_inner();
    let mut secure = Connection(BufReader::new(rustls::StreamOwned::new(tls.unwrap(), socket)));
    assert_eq!(secure.ask("GET /metrics", &[BEARER], b"").unwrap().status, 200);
    secure.ask("GET /metrics", &[], b"").unwrap().problem(401, "unauthorized");
    assert!(gateway.connect().ask("GET /healthz", &[], b"").is_err());
    gateway.process.signal(libc::SIGTERM);
    assert_eq!(gateway.process.exit_code(), Some(0));
    let log = cluster.read("gateway.log");
    assert!(log.contains("TRACE") && !log.contains(TOKEN));
    assert!(!cluster.path("client.gateway").exists());
}
