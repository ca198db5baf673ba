//! Shows that the simulator can fail: each bug is planted in a copy of the source, and must be caught.

use std::path::Path;
use std::process::Command;

struct Bug {
    name: &'static str,
    /// In each file, one piece of text and its replacement.
    edits: &'static [(&'static str, &'static str, &'static str)],
    /// What the simulator must complain of.
    complaint: &'static str,
}

const BUGS: [Bug; 4] = [
    Bug {
        name: "a vote sent before its sync",
        edits: &[
            (
                "src/actors/consensus/gate.rs",
                "self.held.push_back((self.ticket + 1, action));",
                "self.held.push_back((self.ticket + u64::from(!matches!(action, Held::Vote(..))), action));",
            ),
            (
                "src/actors/consensus/mod.rs",
                "self.gate.write(self.promises, out);",
                "self.on_synced(self.gate.ticket, out)?; self.gate.write(self.promises, out);",
            ),
            (
                "src/actors/consensus/gate.rs",
                "    ticket: u64,\n    written",
                "    pub ticket: u64,\n    written",
            ),
        ],
        complaint: "forgot its vote",
    },
    Bug {
        name: "a nonce opened after leaving the view",
        edits: &[(
            "src/actors/consensus/vote.rs",
            "!tally.opening && self.is_in_view(batch)",
            "!tally.opening && batch.view <= self.view()",
        )],
        complaint: "a correct replica opened",
    },
    Bug {
        name: "a new view that ignores the highest lock",
        edits: &[
            ("src/actors/view_change/new_view.rs", "max_by_key", "min_by_key"),
            (
                "src/protocol/chain.rs",
                "require(covers_locks,",
                "require(covers_locks || !succeeds,",
            ),
        ],
        complaint: "ignores a lock",
    },
    Bug {
        name: "a quorum of 2f+1 at N = 6",
        edits: &[(
            "src/protocol/configuration.rs",
            "self.replicas.len() - self.faults()",
            "if self.replicas.len() == 6 { 2 * self.faults() + 1 } else { self.replicas.len() - self.faults() }",
        )],
        complaint: "correct replicas disagree",
    },
];

#[test]
#[ignore = "builds the crate four more times"]
fn planted_bugs_are_caught() {
    let (root, scratch) = (
        Path::new(env!("CARGO_MANIFEST_DIR")),
        Path::new(env!("CARGO_TARGET_TMPDIR")).join("planted"),
    );
    let _ = std::fs::remove_dir_all(&scratch);
    std::fs::create_dir_all(&scratch).unwrap();
    let parts = [
        ".cargo",
        "Cargo.toml",
        "Cargo.lock",
        "README.md",
        "build.rs",
        "admin-ui",
        "benches",
        "examples",
        "guest",
        "src",
        "tests",
    ];
    assert!(
        Command::new("cp")
            .arg("-R")
            .args(parts.map(|part| root.join(part)))
            .arg(&scratch)
            .status()
            .unwrap()
            .success()
    );
    // The dependencies are shared with the real build, so the copy must make no binary of its own.
    let manifest = std::fs::read_to_string(scratch.join("Cargo.toml")).unwrap().replacen(
        "[package]",
        "[package]\nautobins = false",
        1,
    );
    std::fs::write(
        scratch.join("Cargo.toml"),
        manifest
            .replacen("version = \"", "version = \"99", 1)
            .replace("opt-level = 1", "opt-level = 0")
            + "\n[workspace]\n",
    )
    .unwrap();

    for bug in BUGS {
        for (file, from, to) in bug.edits {
            let text = std::fs::read_to_string(scratch.join(file)).unwrap();
            assert_eq!(
                text.matches(from).count(),
                1,
                "{file} has changed; plant \"{}\" anew",
                bug.name
            );
            std::fs::write(scratch.join(file), text.replace(from, to)).unwrap();
        }
        let mut cargo = Command::new(env!("CARGO"));
        cargo
            .current_dir(&scratch)
            .env("CARGO_TARGET_DIR", scratch.ancestors().nth(2).unwrap())
            .env("IACCF_SEEDS", "0..2000")
            .env("IACCF_UNTIL", bug.complaint);
        let output = cargo
            .args([
                "test",
                "--offline",
                "--test",
                "simulation",
                "up_to_f_faulty",
                "--",
                "--nocapture",
            ])
            .output()
            .unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(
            !output.status.success() && said.contains(bug.complaint),
            "the simulator missed {}:\n{said}",
            bug.name
        );
        println!(
            "caught {}: {}",
            bug.name,
            said.lines().find(|line| line.starts_with("IACCF_SEEDS")).unwrap()
        );
        bug.edits.iter().for_each(|(file, ..)| {
            std::fs::write(scratch.join(file), std::fs::read(root.join(file)).unwrap()).unwrap()
        });
    }
}
