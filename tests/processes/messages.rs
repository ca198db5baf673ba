//! Messages name the real cause.

use crate::cluster::Cluster;
use serde_json::json;

#[test]
fn a_file_that_is_not_the_key_asked_for_is_named_with_a_remedy() {
    let cluster = Cluster::init("--replicas 1");
    let pem = |label: &str| format!("-----BEGIN {label}-----\nAAAA\n-----END {label}-----\n");
    let der = [&[0x30, 0x2e, 2, 1, 0, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70][..], &[0xfe; 36]].concat();
    for (content, found, remedy) in [
        (pem("ENCRYPTED PRIVATE KEY").into_bytes(), "an encrypted private key", "openssl pkey"),
        (pem("OPENSSH PRIVATE KEY").into(), "an OpenSSH private key", "iaccf key new"),
        ("ssh-ed25519 AAAA me@host".into(), "an OpenSSH public key", "iaccf key new"),
        (pem("RSA PRIVATE KEY").into(), "an RSA key", "iaccf key new"),
        (pem("PRIVATE KEY").into(), "damaged or of another algorithm", "iaccf key new"),
        (pem("CERTIFICATE").into(), "a certificate", "key's own file"),
        (der, "binary DER", "-inform DER"),
        (Vec::new(), "holds nothing", "iaccf key new"),
    ] {
        cluster.write("wrong", content);
        for words in
            ["status --key wrong", "key show wrong", "genesis new --member a=wrong --replica r"]
        {
            let said = cluster.run(words);
            said.failed(1, found);
            said.failed(1, remedy);
        }
    }
    cluster.run("status --key client.pub").failed(1, "holds a public key");
    cluster.run("genesis new --member a=client.key --replica r").failed(1, "holds a private key");
}

#[test]
fn bare_hex_is_said_to_be_read_as_a_public_key() {
    let cluster = Cluster::init("--replicas 1");
    let shown = cluster.run("key show member-0.pub");
    let key = shown.json(0)["public_key"].clone();
    assert_eq!(shown.stderr, "");
    cluster.write("hex", key.as_str().unwrap());
    assert_eq!(
        cluster.run("key show hex").json(0),
        json!({ "public_key": key, "read_as": "public key in hex" })
    );
    for words in
        ["key show hex", "genesis new --member a=hex --replica replica-0/endorsement.json --out g"]
    {
        cluster.run(words).failed(0, "was read as a public key");
    }
    cluster.run("status --key hex").failed(1, "64 hex digits");
}

#[test]
fn a_mistake_in_a_proposal_is_named() {
    let cluster = Cluster::init("--replicas 1");
    for (fields, cause) in [
        (json!({ "name": "m", "path": "m.wasm", "note": "x" }), "action 1: unknown field `note`"),
        (
            json!({ "name": "m", "paht": "m.wasm" }),
            "unknown field `paht`, expected `name` or `path`",
        ),
        (json!({ "name": "m" }), "missing field `path`"),
        (json!({ "path": "m.wasm" }), "missing field `name`"),
        (json!({ "name": "m", "path": 1 }), "expected path string"),
    ] {
        for kind in ["install_module", "upgrade_module"] {
            cluster.write("proposal.json", json!({ "actions": [{ kind: fields }] }).to_string());
            cluster.run("gov propose proposal.json").failed(1, cause);
        }
    }
}

#[test]
fn a_refusal_at_a_limit_gives_the_actual_figure() {
    let cluster = Cluster::running("--replicas 1 --request-window 2");
    cluster.run("call kv.scan --min-index 1 --sign-only old.json").json(0);
    let put = |key: usize, value: usize| {
        json!({ "key": "k".repeat(key), "value": "v".repeat(value) }).to_string()
    };
    cluster.write("huge.json", put(0, 200_000 - put(0, 0).len()));
    cluster.write("value.json", put(1, 70_000));
    cluster.write("key.json", put(300, 1));
    cluster.write("deep.json", format!(r#"{{"key":{}{}}}"#, "[".repeat(99), "]".repeat(99)));
    cluster.write("large.wasm", [&b"\0asm"[..], &[0; 699_996]].concat());
    cluster.write("counter.wat", include_str!("../../examples/procedures/counter.wat"));
    let action = json!({ "set_open": { "open": true } });
    cluster.write("many.json", json!({ "actions": vec![action; 1001] }).to_string());
    std::fs::File::create(cluster.path("vast.json")).unwrap().set_len(70_000_000).unwrap();
    for (words, code, figure) in [
        ("call kv.put @huge.json", 1, "the arguments 200000"),
        ("call kv.put @huge.json --sign-only r.json", 1, "the arguments 200000"),
        ("module run counter.wat spin @huge.json", 1, "the arguments 200000"),
        (&format!("call {}", "p".repeat(129)), 1, "the name has 129 bytes"),
        ("call kv.put @value.json", 4, "the value has 70000 bytes"),
        ("call kv.put @key.json", 4, "the key has 300 bytes"),
        ("call kv.get @deep.json", 4, "nest 100 levels"),
        ("gov propose many.json --key member-0.key", 4, "has 1001 actions"),
        ("submit old.json", 1, "at indices 1 to 2"),
        ("module check large.wasm", 1, "this one has 700000"),
        ("submit vast.json", 1, "its 70000000 bytes"),
        (
            &format!("genesis new --member {}=client.pub --replica r", "n".repeat(130)),
            1,
            "has 130 bytes",
        ),
    ] {
        cluster.run(words).failed(code, figure);
    }
    let outcome = cluster.run("call kv.put @value.json").json(4);
    assert_eq!(outcome["error"], "a value may have 65536 bytes at most");
}

#[test]
fn a_client_that_reaches_no_replica_is_told_of_addresses() {
    let mut cluster = Cluster::init("");
    cluster.run("call kv.scan --timeout 0.2").failed(5, "`addresses` in the profile");
    cluster.start(0);
    crate::cluster::eventually("the hint goes once a replica answers", || {
        let said = cluster.run("call kv.scan --timeout 1");
        (said.code == Some(5) && !said.stderr.contains("`addresses`")).then_some(())
    });
}
