//! Shows that the simulator can fail: bugs are planted in a copy of the source, and each must be caught.
//!
//! The copy is built once. `BUG` in a replacement stands for whether that bug is switched on.

use std::path::Path;
use std::process::Command;

struct Bug {
    name: &'static str,
    /// In each file under `src`, one piece of text and its replacement.
    edits: &'static [(&'static str, &'static str, &'static str)],
    /// The test that must catch it, and what that must complain of.
    test: &'static str,
    complaint: &'static str,
}

const FEW: &str = "up_to_f_faulty";
const FORGER: &str = "a_forger_with_a_quorum";

const BUGS: &[Bug] = &[
    Bug {
        name: "a vote sent before its sync",
        edits: &[(
            "actors/consensus/gate.rs",
            "*ticket <= synced)",
            "*ticket <= synced + u64::from(BUG))",
        )],
        test: FEW,
        complaint: r#"the model forbids send_vote unless "its promise is synced""#,
    },
    Bug {
        name: "a nonce opened after leaving the view",
        edits: &[(
            "actors/consensus/signer.rs",
            "is_some() && self.is_in_view(batch)",
            "is_some() && (self.is_in_view(batch) || BUG && batch.view <= self.view())",
        )],
        test: FEW,
        complaint: r#"the model forbids open unless "is in that view""#,
    },
    Bug {
        name: "a new view that ignores the highest lock",
        edits: &[
            (
                "actors/view_change/new_view.rs",
                "max_by_key(|(change, _)| change.lock)",
                "max_by_key(|(change, _)| (BUG.then_some(std::cmp::Reverse(change.lock)), change.lock))",
            ),
            ("protocol/chain.rs", "require(covers_locks,", "require(covers_locks || BUG,"),
        ],
        test: FEW,
        complaint: r#"the model forbids extend unless "covers their locks""#,
    },
    Bug {
        name: "a quorum of 2f+1 at N = 6",
        edits: &[(
            "protocol/configuration.rs",
            "self.replicas.len() - self.faults()",
            "if BUG && self.replicas.len() == 6 { 3 } else { self.replicas.len() - self.faults() }",
        )],
        test: FEW,
        complaint: r#"the model forbids open unless "the batch has prepared""#,
    },
    Bug {
        name: "a replica that signs before it has heard from its peers",
        edits: &[(
            "actors/consensus/recall.rs",
            "heard == configuration",
            "BUG || heard == configuration",
        )],
        test: "a_restored_primary_signs_nothing",
        complaint: r#"the model forbids vote unless "or leads to its last vote""#,
    },
    Bug {
        name: "a primary that owes one request in each timeout",
        edits: &[(
            "actors/consensus/dues.rs",
            "if oldest > self.through",
            "if BUG && { self.round = oldest - 1; true } || oldest > self.through",
        )],
        test: "serves_one_request_in_each_timeout",
        complaint: "every request is served",
    },
    Bug {
        name: "a replica that catches up past a malformed batch",
        edits: &[(
            "actors/consensus/catch_up.rs",
            "tip.extend(batch.header(), batch.evidence())",
            "(if BUG && batch.header().seq == tip.seq() + 1 { Ok(tip.followed_by(batch.header())) } else { tip.extend(batch.header(), batch.evidence()) })",
        )],
        test: FORGER,
        complaint: "the model forbids extend",
    },
    Bug {
        name: "a module cache that trusts the hash in the state",
        edits: &[(
            "execution/wasm/mod.rs",
            "self.refresh(name, installed_code(runtime, context)?, runtime)?;",
            "let code = installed_code(runtime, context)?;
            let record = context.draft.get(&key(MODULE, name.as_bytes()))?.unwrap_or_default();
            let hash: Box<[u8]> = record.iter().take(32).copied().collect();
            if !BUG || self.cached.get(name).is_none_or(|held| held.code != hash) {
                self.refresh(name, code, runtime)?;
                if BUG { self.cached.get_mut(name).unwrap().code = hash; }
            }",
        )],
        test: FORGER,
        complaint: "a correct replica is blamed",
    },
    Bug {
        name: "a client that believes a configuration that has ended",
        edits: &[(
            "client/assembler.rs",
            "if !self.is_the_services(",
            "if !BUG && !self.is_the_services(",
        )],
        test: FORGER,
        complaint: "that it knew had ended",
    },
    Bug {
        name: "a client that takes any signature for its own",
        edits: &[(
            "client/answer.rs",
            "resigned.claim().holds()",
            "BUG || resigned.claim().holds()",
        )],
        test: FORGER,
        complaint: "a request that was not allowed",
    },
    Bug {
        name: "a query answered before the replica's lock has committed",
        edits: &[(
            "actors/network/queries/mod.rs",
            "(lock <= Some(rank))",
            "(BUG || lock <= Some(rank))",
        )],
        test: "a_query_sees_a_receipt",
        complaint: "a query missed a transaction",
    },
    Bug {
        name: "a client that takes a query's answer from f+1 replicas",
        edits: &[(
            "client/inquiries.rs",
            "count() >= epoch.configuration.quorum()",
            "count() >= epoch.configuration.quorum() - usize::from(BUG)",
        )],
        test: "a_stale_replica_and_a_liar",
        complaint: "a query missed a transaction",
    },
    Bug {
        name: "an auditor that stops at the latest configuration",
        edits: &[(
            "audit/auditor.rs",
            "if self.facts.is_empty() {",
            "if BUG || self.facts.is_empty() {",
        )],
        test: FORGER,
        complaint: "goes free",
    },
    Bug {
        name: "an auditor that does not replay",
        edits: &[(
            "audit/checker.rs",
            "self.replayed.clear())?);",
            "self.replayed.clear())?.filter(|_| !BUG));",
        )],
        test: "any_number_faulty",
        complaint: "an independent replay",
    },
    Bug {
        name: "a judge that takes any state for the checkpoint",
        edits: &[(
            "audit/replay.rs",
            "executor.state_digest()? == digest",
            "BUG || executor.state_digest()? == digest",
        )],
        test: FEW,
        complaint: "a correct replica is blamed",
    },
    Bug {
        name: "a judge that finds a hidden lock in the view that was opened",
        edits: &[(
            "audit/judge.rs",
            "|change| change.hides(batch)",
            "|change| BUG || change.hides(batch)",
        )],
        test: FEW,
        complaint: "a correct replica is blamed",
    },
    Bug {
        name: "an enforcer that allows 8 MiB for a batch",
        edits: &[(
            "audit/package.rs",
            "fits_in(MAX_FRAME_BYTES)",
            "fits_in(MAX_FRAME_BYTES >> u32::from(BUG))",
        )],
        test: FORGER,
        complaint: "a correct replica is found in default",
    },
    Bug {
        name: "an enforcer that takes a member's first package as final",
        edits: &[(
            "audit/docket/mod.rs",
            "opener.member_key => Response::Awaited",
            "opener.member_key => if BUG { Response::FalsePackageByReplica } else { Response::Awaited }",
        )],
        test: FORGER,
        complaint: "a correct replica is found in default",
    },
    Bug {
        name: "a client that takes a part of a bundle for the whole",
        edits: &[("client/answer.rs", "if is_cut &&", "if !BUG && is_cut &&")],
        test: FORGER,
        complaint: "a part of a bundle's results",
    },
    Bug {
        name: "a batch that may end inside a bundle",
        edits: &[(
            "execution/run.rs",
            "self.unfinished().map_or(Ok(()),",
            "self.unfinished().filter(|_| !BUG).map_or(Ok(()),",
        )],
        test: FORGER,
        complaint: "an independent replay",
    },
    Bug {
        name: "a bundle that is cut by what others have used",
        edits: &[(
            "execution/run.rs",
            "self.reaches_limit(self.own)",
            "self.reaches_limit(if BUG { self.used } else { self.own })",
        )],
        test: FEW,
        complaint: "a bundle is broken",
    },
    Bug {
        name: "a judge that takes two calls of one bundle for a repeat",
        edits: &[("audit/judge.rs", "&& !is_one_run", "&& (BUG || !is_one_run)")],
        test: FEW,
        complaint: "a correct replica is blamed",
    },
    Bug {
        name: "a window that forgets a bundle without its first call",
        edits: &[(
            "execution/window.rs",
            "batch.leads().for_each(",
            "batch.leads().filter(|(_, request)| !BUG || request.position() < Some(1)).for_each(",
        )],
        test: "skipped_a_bundles_tail",
        complaint: "a correct replica voted for a repeat",
    },
];

const SWITCH: &str = r#"
fn is_planted(number: usize) -> bool {
    static BUG: std::sync::LazyLock<Option<usize>> =
        std::sync::LazyLock::new(|| std::env::var("IACCF_BUG").ok()?.parse().ok());
    *BUG == Some(number)
}"#;

fn rewrite(path: &Path, change: impl FnOnce(String) -> String) {
    std::fs::write(path, change(std::fs::read_to_string(path).unwrap())).unwrap();
}

/// Copies the package to `scratch`, with every bug in it.
fn plant(scratch: &Path) {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let _ = std::fs::remove_dir_all(scratch);
    std::fs::create_dir_all(scratch).unwrap();
    let parts =
        "Cargo.toml Cargo.lock README.md build.rs admin-ui benches examples guest src tests";
    let mut copy = Command::new("cp");
    // Inside the checkout its flags apply already, and to have them twice would rebuild every crate.
    let flags = (!scratch.starts_with(root)).then_some(".cargo");
    // Links are followed, since some lead out of these parts.
    copy.arg("-RL").args(parts.split(' ').chain(flags).map(|part| root.join(part))).arg(scratch);
    assert!(copy.status().unwrap().success());
    // The dependencies are shared with the real build, so the copy must make no binary of its own.
    rewrite(&scratch.join("Cargo.toml"), |manifest| {
        let tables = manifest.split("\n\n").filter(|table| !table.starts_with("[[bin]]"));
        let manifest = tables.collect::<Vec<_>>().join("\n\n");
        let apart = manifest.replacen("[package]", "[package]\nautobins = false", 1);
        apart.replacen("version = \"", "version = \"99", 1) + "\n[workspace]\n"
    });
    rewrite(&scratch.join("src/lib.rs"), |text| text + SWITCH);
    for (number, bug) in BUGS.iter().enumerate() {
        for (file, from, to) in bug.edits {
            rewrite(&scratch.join("src").join(file), |text| {
                assert_eq!(
                    text.matches(from).count(),
                    1,
                    "{file} has changed; plant \"{}\" anew",
                    bug.name
                );
                text.replace(from, &to.replace("BUG", &format!("crate::is_planted({number})")))
            });
        }
    }
}

/// Build scripts watch these, so to pass them on would rebuild dependencies.
fn is_set_for_tests(name: &std::ffi::OsStr) -> bool {
    let name = name.to_string_lossy();
    name == "OUT_DIR" || name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_")
}

#[test]
fn every_bug_can_still_be_planted() {
    plant(tempfile::tempdir().unwrap().path());
}

/// The model says what a replica may sign, and not that it must. So it cannot see a starved request.
#[test]
fn the_model_alone_must_catch_each_unsafe_bug_in_consensus() {
    let is_in_consensus = |(file, ..): &(&str, &str, &str)| {
        let folders = ["actors/consensus/", "actors/view_change/", "protocol/"];
        folders.iter().any(|folder| file.starts_with(folder)) && *file != "actors/consensus/dues.rs"
    };
    for bug in BUGS.iter().filter(|bug| bug.edits.iter().any(is_in_consensus)) {
        assert!(bug.complaint.starts_with("the model forbids "), "{}", bug.name);
    }
}

#[test]
#[ignore = "builds the crate once more, and sweeps for each bug"]
fn planted_bugs_are_caught() {
    let scratch = Path::new(env!("CARGO_TARGET_TMPDIR")).join("planted");
    plant(&scratch);
    let is_missed = |(number, bug): &(usize, &Bug)| {
        let output = Command::new(env!("CARGO"))
            .env_clear()
            .envs(std::env::vars_os().filter(|(name, _)| !is_set_for_tests(name)))
            .args(["test", "--offline", "--test", "simulation", bug.test, "--", "--nocapture"])
            .current_dir(&scratch)
            .env("CARGO_TARGET_DIR", scratch.ancestors().nth(2).unwrap())
            .env("IACCF_BUG", number.to_string())
            .env("IACCF_SEEDS", "0..2000")
            .env("IACCF_UNTIL", bug.complaint)
            .output()
            .unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(!said.contains("could not compile"), "{said}");
        let is_caught = !output.status.success() && said.contains(bug.complaint);
        let replay = said.lines().find(|line| line.starts_with("IACCF_SEEDS")).unwrap_or(bug.test);
        println!("{} {}: {replay}", if is_caught { "caught" } else { "MISSED" }, bug.name);
        !is_caught
    };
    let wanted = std::env::var("IACCF_BUGS").unwrap_or_default();
    let bugs = BUGS.iter().enumerate().filter(|(_, bug)| bug.name.contains(&wanted));
    let missed: Vec<_> = bugs.filter(is_missed).map(|(_, bug)| bug.name).collect();
    assert!(missed.is_empty(), "the simulator missed {missed:?}");
}
