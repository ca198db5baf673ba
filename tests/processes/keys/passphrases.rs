//! Encrypted key files, and OpenSSH's, with passphrases from files and variables.

use super::{public_key, run, run_with};
use crate::cluster::{Cluster, restrict};
use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use pkcs8::der::{Decode as _, Encode as _};
use pkcs8::pkcs5::pbes2::{Kdf, Pbkdf2Params};
use ssh_key::private::Ed25519Keypair;
use std::os::unix::fs::{MetadataExt as _, symlink};

fn body(pem: &str) -> Vec<u8> {
    STANDARD.decode(pem.split("-----").nth(2).unwrap().replace('\n', "")).unwrap()
}

fn pem(label: &str, bytes: &[u8]) -> String {
    format!("-----BEGIN {label}-----\n{}\n-----END {label}-----\n", STANDARD.encode(bytes))
}

/// The key in `client.key`, as OpenSSH holds it.
fn openssh_key(cluster: &Cluster) -> ssh_key::PrivateKey {
    let (seed, public) = (body(&cluster.read("client.key")), body(&cluster.read("client.pub")));
    let both = [&seed[16..], &public[12..]].concat().try_into().unwrap();
    Ed25519Keypair::from_bytes(&both).unwrap().into()
}

#[test]
fn a_new_key_is_encrypted_and_opens_with_its_passphrase_from_any_source() {
    let cluster = Cluster::unfounded();
    cluster.write("pass", "grüne Wiese \n");
    let key = public_key(run(&cluster, "key new a.key --passphrase-file pass"));
    assert!(cluster.read("a.key").starts_with("-----BEGIN ENCRYPTED PRIVATE KEY-----\n"));
    assert_eq!(cluster.path("a.key").metadata().unwrap().mode() & 0o777, 0o600);
    assert_eq!(public_key(run(&cluster, "key show a.pub")), key);
    let show = |variable, value| run_with(&cluster, variable, value, "key show a.key");
    assert_eq!(public_key(show("IACCF_PASSPHRASE", "grüne Wiese ")), key);
    let wide: Vec<u8> =
        "\u{feff}grüne Wiese \r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    for saved in ["grüne Wiese ".into(), "\u{feff}grüne Wiese \r\nmore\r\n".into(), wide] {
        cluster.write("pass", saved);
        assert_eq!(public_key(show("IACCF_PASSPHRASE_FILE", "pass")), key);
    }

    let wrong = show("IACCF_PASSPHRASE", "hunter2");
    wrong.failed(1, "the passphrase in IACCF_PASSPHRASE does not open it");
    assert!(!(wrong.stdout + &wrong.stderr).contains("hunter2"));
    run(&cluster, "key show a.key").failed(1, "there is no terminal");
    run(&cluster, "genesis new --member a=a.key --replica r").failed(1, "holds a private key");
    run(&cluster, "key new b.key --encrypt").failed(1, "there is no terminal");
    cluster.write("pass", "\n");
    run(&cluster, "key new b.key --passphrase-file pass").failed(1, "first line is empty");
    assert!(!cluster.path("b.key").exists() && !cluster.path("b.pub").exists());
}

#[test]
fn a_passphrase_is_set_and_changed_and_a_failure_leaves_the_key_as_it_was() {
    let cluster = Cluster::unfounded();
    let key = public_key(run(&cluster, "key new a.key"));
    cluster.write("one", "first");
    cluster.write("two", "second");
    symlink("a.key", cluster.path("link")).unwrap();
    run(&cluster, "key encrypt link --passphrase-file one").json(0);
    assert!(cluster.path("link").is_symlink() && cluster.read("a.key").contains("ENCRYPTED"));

    let (before, change) = (cluster.read("a.key"), "key encrypt a.key --passphrase-file");
    run(&cluster, &format!("{change} one")).failed(1, "ask for a new passphrase");
    run(&cluster, &format!("{change} two --new-passphrase-file two")).failed(1, "does not open");
    // The process is killed in the middle of its write.
    let mut cut = cluster.command(&format!("{change} one --new-passphrase-file two"));
    restrict(&mut cut, libc::RLIMIT_FSIZE as _, 100);
    assert_eq!(Cluster::finish(&mut cut).code, None);
    assert_eq!(cluster.read("a.key"), before);

    run_with(&cluster, "IACCF_NEW_PASSPHRASE", "second", &format!("{change} one")).json(0);
    run(&cluster, "key show a.key --passphrase-file one").failed(1, "does not open");
    assert_eq!(public_key(run(&cluster, "key show a.key --passphrase-file two")), key);
    assert_eq!(cluster.path("a.key").metadata().unwrap().mode() & 0o777, 0o600);

    std::fs::hard_link(cluster.path("a.key"), cluster.path("twin")).unwrap();
    run(&cluster, &format!("{change} two")).failed(1, "other hard links");
    cluster.write("both", cluster.read("a.key") + &cluster.read("a.pub"));
    run(&cluster, "key encrypt both").failed(1, "give --out");
}

#[test]
fn a_replica_and_a_profile_name_their_own_passphrase_files() {
    let mut cluster = Cluster::init("--replicas 1");
    cluster.write("replica-0/pass", "of the replica");
    cluster.write("pass", "of the client");
    run(&cluster, "key encrypt replica-0/replica.key --passphrase-file replica-0/pass").json(0);
    run(&cluster, "key encrypt client.key --passphrase-file pass").json(0);
    run(&cluster, "replica run --config replica-0/replica.toml").failed(1, "no terminal");
    for file in ["replica-0/replica.toml", "client.toml"] {
        cluster.write(file, cluster.read(file) + "key_passphrase_file = 'pass'\n");
    }
    cluster.start(0);
    assert_eq!(run(&cluster, "call kv.scan {}").json(0)["index"], 1);
    // The profile's file is for the profile's key.
    run(&cluster, "status --key replica-0/replica.key").failed(1, "no terminal");

    let addresses = "--peer-addr 127.0.0.1:1 --client-addr 127.0.0.1:2 --admin-addr 127.0.0.1:3";
    let init = "replica init --dir new --name new --member-key member-0.key --genesis genesis.json";
    let made = run(&cluster, &format!("{init} {addresses} --key-passphrase-file pass")).json(0);
    assert!(cluster.read("new/replica.key").contains("ENCRYPTED"));
    let settings = iaccf::actors::ReplicaSettings::load(&cluster.path("new/replica.toml")).unwrap();
    assert_eq!(settings.identity().unwrap().1.public().to_string(), made["key"]);
}

#[test]
fn a_file_that_asks_too_much_is_refused_before_any_work() {
    let cluster = Cluster::unfounded();
    run_with(&cluster, "IACCF_PASSPHRASE", "x", "key new a.key --encrypt").json(0);
    let sound =
        pkcs8::EncryptedPrivateKeyInfoOwned::from_der(&body(&cluster.read("a.key"))).unwrap();
    let scheme = sound.encryption_algorithm.pbes2().unwrap();
    let scrypt = |n, r, p| {
        let mut cost = *scheme.kdf.scrypt().unwrap();
        (cost.cost_parameter, cost.block_size, cost.parallelization) = (n, r, p);
        Kdf::from(cost)
    };
    for (kdf, cause) in [
        (scrypt(1 << 31, 8, 1), "N × r, over the limit"),
        (scrypt(2, 30_000, 30_000), "r × p, over the limit"),
        (scrypt(1 << 18, 8, 100), "N × r × p, over the limit"),
        (scrypt(0, 8, 1), "damaged"),
        (scrypt(3, 8, 1), "damaged"),
        (scrypt(1 << 31, 0, 1), "damaged"),
        (
            Pbkdf2Params::hmac_sha256(99_000_000, &[0; 8]).unwrap().into(),
            "iterations, over the limit",
        ),
    ] {
        let (mut info, mut scheme) = (sound.clone(), scheme.clone());
        scheme.kdf = kdf;
        info.encryption_algorithm = scheme.into();
        cluster.write("costly", pem("ENCRYPTED PRIVATE KEY", &info.to_der().unwrap()));
        run_with(&cluster, "IACCF_PASSPHRASE", "x", "key show costly").failed(1, cause);
    }
}

#[test]
fn openssh_keys_are_read_in_both_halves() {
    let cluster = Cluster::running("--replicas 1");
    let (key, plain) = (public_key(run(&cluster, "key show client.pub")), openssh_key(&cluster));
    let kdf = ssh_key::Kdf::Bcrypt { salt: b"salt".into(), rounds: 1 };
    let encrypted = plain.encrypt_with(ssh_key::Cipher::Aes256Ctr, kdf, 7, "x").unwrap();
    cluster.write("plain", plain.to_openssh(ssh_key::LineEnding::CRLF).unwrap());
    cluster.write("id", encrypted.to_openssh(ssh_key::LineEnding::LF).unwrap());
    let line = plain.public_key().to_openssh().unwrap();
    cluster.write("id.pub", format!("\u{feff}# ours\r\n{line} me@host\r\n"));
    for file in ["plain", "id", "id.pub"] {
        assert_eq!(public_key(run(&cluster, &format!("key show {file}"))), key);
    }
    run(&cluster, "call kv.scan {} --key plain").json(0);
    run_with(&cluster, "IACCF_PASSPHRASE", "x", "call kv.scan {} --key id").json(0);
    run_with(&cluster, "IACCF_PASSPHRASE", "y", "status --key id").failed(1, "does not open it");
    assert_eq!(run(&cluster, "watch --from 1 --until-level --client id.pub").lines(0).len(), 2);
    run(&cluster, "genesis new --member a=id --replica r").failed(1, "holds a private key");
    run(&cluster, "key encrypt plain").failed(1, "ssh-keygen -p");
    cluster.write("two.pub", format!("{line}\n{line}\n"));
    run(&cluster, "key show two.pub").failed(1, "several OpenSSH public keys");

    let mut costly = encrypted.to_bytes().unwrap();
    let rounds = 4 + costly.windows(4).position(|window| window == b"salt").unwrap();
    costly[rounds + 1] = 0x0f;
    cluster.write("costly", pem("OPENSSH PRIVATE KEY", &costly));
    run(&cluster, "status --key costly").failed(1, "bcrypt rounds, over the limit");

    let mut mismatched = plain.to_bytes().unwrap();
    let seed = body(&cluster.read("client.key")).split_off(16);
    let at = mismatched.windows(32).position(|window| window == seed).unwrap();
    mismatched[at] ^= 1;
    cluster.write("mismatched", pem("OPENSSH PRIVATE KEY", &mismatched));
    run(&cluster, "status --key mismatched").failed(1, "halves do not match");
}
