//! The prompt, on a pseudo-terminal.

use super::{detached, public_key, run_with};
use crate::cluster::{Cluster, Process, eventually};
use rustix::termios::{LocalModes, tcgetattr};
use std::fs::File;
use std::io::{Read as _, Write as _};
use std::os::fd::FromRawFd as _;
use std::os::unix::process::CommandExt as _;
use std::process::{Command, Stdio};
use std::ptr::{null, null_mut};

/// A command with a terminal of its own, which is none of its standard streams.
struct Terminal {
    process: Process,
    keyboard: File,
    device: File,
    /// What has been shown since the last answer.
    screen: String,
}

impl Terminal {
    fn start(command: Command, stdin: Stdio) -> Terminal {
        let (mut master, mut slave, mut command) = (0, 0, detached(command));
        // SAFETY: `openpty` fills the two numbers with new descriptors, which the files then own.
        // `ioctl` is async-signal-safe, and the closure touches no memory of the parent.
        let (keyboard, device) = unsafe {
            assert_eq!(libc::openpty(&mut master, &mut slave, null_mut(), null(), null()), 0);
            command.pre_exec(move || match libc::ioctl(slave, libc::TIOCSCTTY, 0) {
                0 => Ok(()),
                _ => Err(std::io::Error::last_os_error()),
            });
            (File::from_raw_fd(master), File::from_raw_fd(slave))
        };
        for end in [&keyboard, &device] {
            rustix::io::fcntl_setfd(end, rustix::io::FdFlags::CLOEXEC).unwrap();
        }
        rustix::io::ioctl_fionbio(&keyboard, true).unwrap();
        let child = command.stdin(stdin).stdout(Stdio::null()).stderr(Stdio::piped()).spawn();
        Terminal { process: Process(child.unwrap()), keyboard, device, screen: String::new() }
    }

    fn echoes(&self) -> bool {
        tcgetattr(&self.device).unwrap().local_modes.contains(LocalModes::ECHO)
    }

    fn look(&mut self) {
        let mut shown = Vec::new();
        let _ = self.keyboard.read_to_end(&mut shown);
        self.screen += str::from_utf8(&shown).unwrap();
        assert!(!self.screen.contains("sesame"), "{}", self.screen);
    }

    fn answer(&mut self, question: &str, keys: &str) {
        eventually(question, || {
            self.look();
            (self.screen.contains(question) && !self.echoes()).then_some(())
        });
        self.screen.clear();
        self.keyboard.write_all(keys.as_bytes()).unwrap();
    }

    /// Its exit code, and what it wrote to stderr.
    fn end(mut self) -> (Option<i32>, String) {
        let code = self.process.exit_code();
        self.look();
        assert!(self.echoes());
        (code, std::io::read_to_string(self.process.0.stderr.take().unwrap()).unwrap())
    }
}

#[test]
fn a_passphrase_is_typed_unseen_while_stdin_carries_data() {
    let cluster = Cluster::init("--replicas 1");
    let start = |words| Terminal::start(cluster.command(words), Stdio::null());
    for (again, code) in [("sesame!\r", 1), ("sesame\r", 0)] {
        assert!(!cluster.path("a.key").exists());
        let mut new = start("key new a.key --encrypt");
        new.answer("New passphrase for a.key: ", "sesame\r");
        new.answer("Repeat the passphrase", again);
        assert_eq!(new.end().0, Some(code));
    }
    public_key(run_with(&cluster, "IACCF_PASSPHRASE", "sesame", "key show a.key"));

    cluster.write("arguments", r#"{"prefix": "from stdin"}"#);
    let call = cluster.command("call kv.scan - --key a.key --min-index 1 --sign-only request.json");
    let mut call = Terminal::start(call, File::open(cluster.path("arguments")).unwrap().into());
    call.answer("Passphrase for a.key: ", "barley\r");
    call.answer("That is wrong.", "sesame\r");
    assert_eq!(call.end(), (Some(0), String::new()));
    assert!(cluster.read("request.json").contains("from stdin"));

    let (before, mut interrupted) = (cluster.read("a.key"), start("key encrypt a.key"));
    interrupted.answer("Passphrase for a.key: ", "sesame\r");
    interrupted.answer("New passphrase", "ses\x03");
    assert_ne!(interrupted.end().0, Some(0));
    assert_eq!(cluster.read("a.key"), before);
}

#[test]
fn a_job_in_the_background_fails_rather_than_stopping_at_the_prompt() {
    let (cluster, mut shell) = (Cluster::unfounded(), Command::new("bash"));
    shell.args(["-c", r#"set -m; "$0" key new a.key --encrypt & wait $!"#]);
    shell.arg(crate::cluster::binary()).current_dir(cluster.path(""));
    shell.env_remove("IACCF_PASSPHRASE").env_remove("IACCF_PASSPHRASE_FILE");
    let (code, said) = Terminal::start(shell, Stdio::null()).end();
    assert!(code == Some(1) && said.contains("there is no terminal"), "{code:?} {said}");
}
