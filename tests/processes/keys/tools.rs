//! Keys pass both ways with OpenSSL's and OpenSSH's own tools.

use super::agents::do_all_that_a_member_does;
use super::{detached, public_key, run, run_with};
use crate::cluster::{Cluster, Process, eventually};
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};

/// What a line of shell prints, in the cluster's folder and with only the test's own agent.
#[track_caller]
fn shell(cluster: &Cluster, line: &str) -> String {
    let mut command = detached(Command::new("sh"));
    command.args(["-ec", line]).current_dir(cluster.path(""));
    let said = Cluster::finish(command.env("SSH_AUTH_SOCK", cluster.path("agent")));
    assert_eq!(said.code, Some(0), "{line}: {}", said.stderr);
    said.stdout
}

fn start_agent(cluster: &Cluster) -> Process {
    let mut command = Command::new("ssh-agent");
    command.args(["-D", "-a"]).arg(cluster.path("agent")).env("SSH_ASKPASS", "false");
    let agent = Process::spawn(command.stdout(Stdio::null()).stderr(Stdio::null()));
    eventually("the agent listens", || UnixStream::connect(cluster.path("agent")).ok());
    agent
}

#[test]
#[ignore = "needs openssl"]
fn encrypted_keys_pass_both_ways_with_openssl() {
    let cluster = Cluster::unfounded();
    cluster.write("pass", "grüne Wiese\n");
    run(&cluster, "key new ours.key --passphrase-file pass").json(0);
    let derived = shell(&cluster, "openssl pkey -in ours.key -passin file:pass -pubout");
    assert_eq!(derived, cluster.read("ours.pub"));

    shell(&cluster, "openssl genpkey -algorithm ed25519 | tee plain | openssl pkey -pubout >pub");
    let (key, show) =
        (public_key(run(&cluster, "key show pub")), "key show k --passphrase-file pass");
    let encrypt =
        |how: &str| shell(&cluster, &format!("openssl {how} -in plain -out k -passout file:pass"));
    for how in [
        "pkey -aes256",
        "pkey -aes128",
        "pkey -des3",
        "pkcs8 -topk8 -scrypt",
        "pkcs8 -topk8 -v2 aes-192-cbc -v2prf hmacWithSHA512 -iter 10000",
        "pkcs8 -topk8 -v2 aes-256-cbc -v2prf hmacWithSHA1",
    ] {
        encrypt(how);
        assert_eq!(public_key(run(&cluster, show)), key, "{how}");
    }
    run_with(&cluster, "IACCF_NEW_PASSPHRASE", "new", "key encrypt k --passphrase-file pass")
        .json(0);
    assert_eq!(shell(&cluster, "openssl pkey -in k -passin pass:new"), cluster.read("plain"));
    encrypt("pkcs8 -topk8 -v1 PBE-SHA1-3DES");
    run(&cluster, show).failed(1, "old scheme");
    shell(&cluster, "openssl genpkey -algorithm ed448 -aes256 -pass file:pass -out k");
    run(&cluster, show).failed(1, "of another algorithm");
}

#[test]
#[ignore = "needs OpenSSH"]
fn the_keys_of_ssh_keygen_sign_and_are_shown_as_it_shows_them() {
    let cluster = Cluster::running("--replicas 1");
    cluster.write("pass", "sesame\n");
    let ciphers =
        ["aes256-ctr", "aes128-cbc", "aes256-gcm@openssh.com", "chacha20-poly1305@openssh.com"];
    for how in
        ciphers.map(|it| format!("-N sesame -a 2 -Z {it}")).into_iter().chain(["-N ''".into()])
    {
        shell(&cluster, &format!("rm -f id id.pub; ssh-keygen -q -t ed25519 -C 'a b' -f id {how}"));
        run(&cluster, "call kv.scan {} --key id --passphrase-file pass --receipt r.json").json(0);
        let shown = run(&cluster, "key show id.pub --openssh").json(0);
        let [key, line, fingerprint] =
            ["public_key", "openssh", "fingerprint"].map(|field| shown[field].as_str().unwrap());
        assert!(cluster.read("r.json").contains(key), "{how}");
        assert_eq!(cluster.read("id.pub"), format!("{line} a b\n"));
        assert_eq!(shell(&cluster, "ssh-keygen -l -f id").split(' ').nth(1), Some(fingerprint));
    }
    let copied = public_key(run(&cluster, "key encrypt id --out copy --passphrase-file pass"));
    shell(&cluster, "openssl pkey -in copy -passin file:pass -pubout -out copy.pub");
    assert_eq!(public_key(run(&cluster, "key show copy.pub")), copied);
    for kind in ["ecdsa", "rsa -b 1024"] {
        shell(&cluster, &format!("rm id id.pub; ssh-keygen -q -N '' -f id -t {kind}"));
        run(&cluster, "status --key id").failed(1, "another algorithm");
        run(&cluster, "status --key id.pub").failed(1, "another algorithm");
    }
}

#[test]
#[ignore = "needs OpenSSH"]
fn a_member_signs_everything_through_ssh_agent() {
    let mut cluster = Cluster::init("--replicas 1");
    let (agent, socket) = (start_agent(&cluster), cluster.path("agent"));
    // It lists a key of another type first.
    shell(&cluster, "ssh-keygen -q -N '' -t ecdsa -f other; ssh-add other; rm member-0.*");
    shell(&cluster, "ssh-keygen -q -N '' -t ed25519 -f member-0; ssh-add member-0; rm member-0");
    do_all_that_a_member_does(&mut cluster, &socket);

    let run = |words: &str| run_with(&cluster, "SSH_AUTH_SOCK", &socket, words);
    let ask = "printf '#!/bin/sh\\necho x' >ask; chmod +x ask; SSH_ASKPASS=./ask SSH_ASKPASS_REQUIRE=force";
    shell(&cluster, &format!("{ask} ssh-add -x"));
    run("call kv.scan {}").failed(1, "empty or locked");
    run("key load client.key").failed(1, "refused the key");
    shell(&cluster, &format!("{ask} ssh-add -X"));
    run("call kv.scan {}").json(0);

    run("key load client.key --lifetime 600").json(0);
    let line = run("key show client.pub --openssh").json(0)["openssh"].as_str().unwrap().to_owned();
    cluster.write("loaded.pub", &line);
    assert!(shell(&cluster, "ssh-add -T loaded.pub; ssh-add -L").contains(&line));

    // The agent's program for asking says no.
    shell(&cluster, "ssh-keygen -q -N '' -t ed25519 -f wary; ssh-add -c wary");
    run("call kv.scan {} --key wary.pub").failed(1, "refused to sign");
    drop(agent);
    run("call kv.scan {}").failed(1, "cannot be reached");
}
