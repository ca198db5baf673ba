//! `iaccf successor check`, `sign` and `finish`

use super::{DRAFT, GENESIS, remains, term_lines, terms};
use crate::cli::output::{Exit, Failure, Printer};
use crate::client::Profile;
use crate::crypto::{Digest, Signer};
use crate::files::{self, FileError};
use crate::kv::Snapshot;
use crate::protocol::{Consent, Descent, Lineage, Malformed, Version};
use crate::text::counted;
use serde::{Deserialize, Serialize};
use serde_json::json;
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
pub(in crate::cli) struct Check {
    /// The draft's folder
    dir: PathBuf,
    /// Your own copy of the old service's genesis
    #[arg(long, value_name = "FILE")]
    genesis: Option<PathBuf>,
    /// Your profile for the old service, with the handovers that it has seen
    #[arg(long, value_name = "FILE")]
    profile: Option<PathBuf>,
    #[command(flatten)]
    remains: remains::Options,
}

#[derive(clap::Args)]
pub(in crate::cli) struct Sign {
    #[command(flatten)]
    check: Check,
    /// The member's private key, or its public key if ssh-agent has that
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
    /// Where to remember what this key has signed [default: the private key's folder]
    #[arg(long, value_name = "DIR")]
    record: Option<PathBuf>,
    /// Sign although this key has signed that other draft. If both are ever finished, they convict you
    #[arg(long, value_name = "SERVICE")]
    abandon: Option<Digest>,
}

/// One member's signature, as a file.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct SignatureFile {
    version: Version,
    service: Digest,
    consent: Consent,
}

/// The successor that a key last signed for one service.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Signed {
    version: Version,
    successor: Digest,
}

pub(super) fn check(options: &Check, printer: &Printer) -> Result<Exit, Failure> {
    let (document, lines) =
        review(&files::read_draft(&options.dir.join(DRAFT))?, options, printer)?;
    printer.show(&document, lines)
}

/// Holds the draft to all that the member has, and says what it would be signing.
fn review(
    draft: &Descent,
    options: &Check,
    printer: &Printer,
) -> Result<(serde_json::Value, Vec<String>), Failure> {
    let genesis = options.genesis.as_deref().map(files::read_genesis);
    let cached = options.profile.as_deref().map(|path| Profile::load(path)?.lineage());
    for known in genesis.into_iter().chain(cached) {
        let known: Lineage = known?;
        if known.service() != draft.predecessor().service() {
            return Err(Failure::does_not_verify(format!(
                "the draft succeeds service {}, and yours is {}",
                draft.predecessor().service(),
                known.service()
            )));
        }
        draft.check_against(&known).map_err(Failure::does_not_verify)?;
    }
    let remains = options.remains.open(draft.predecessor(), printer)?;
    let found = remains.survey(|survey| survey.review(draft))?;
    if found.losses.is_empty() {
        remains.warn_of_unproven(draft.cut(), printer);
    }
    if let Some(objection) = remains::objection(&found.losses, draft.cut().seq) {
        return Err(Failure::does_not_verify(format!("{objection}, or have it drafted again")));
    }
    let (mut document, mut lines) = (terms(draft), term_lines(draft));
    lines.push("Its replicas:".into());
    lines.extend(crate::cli::genesis::replica_table(&draft.succession().genesis.configuration));
    lines.extend(found.losses.iter().map(|loss| format!("Given up: {}.", remains::describe(loss))));
    printer.warn(&draft.succession().genesis.configuration.warnings());
    match &found.replayed {
        Some(ledger) => lines.push(format!("Replaying {ledger} gives the same first state.")),
        None if options.remains.is_empty() => printer.warn(&[
            "nothing of your own was checked: neither the first state, nor that the cut is the highest. Give your ledger as --data, and your receipts as --receipt".into(),
        ]),
        None => printer.warn(&[
            "the first state was not checked, since none of your ledgers reaches the cut; get an export from whoever drafted it, and add that as --data".into(),
        ]),
    }
    (document["losses"], document["state_checked"]) =
        (json!(found.losses), json!(found.replayed.is_some()));
    Ok((document, lines))
}

pub(super) fn sign(options: &Sign, printer: &Printer) -> Result<Exit, Failure> {
    let (dir, key) = (&options.check.dir, files::read_signer(&options.key)?);
    let (draft, member) = (files::read_draft(&dir.join(DRAFT))?, key.public());
    let name = &draft.authority().member(&member).ok_or_else(|| {
        Failure::error(format!("{member} is not the key of a member who decides on this draft; `iaccf successor check` lists them"))
    })?.name;
    let (mut document, mut lines) = review(&draft, &options.check, printer)?;
    let consent = Consent { member, signature: key.sign(&draft.message())? };
    remember(&draft, &key, options)?;
    let path = dir.join(format!("signature-{member:.16}.json"));
    files::write_json(
        &path,
        &SignatureFile { version: Version, service: *draft.service(), consent },
    )?;
    lines.push(format!(
        "Signed as {name}. Send {} to whoever gathers the signatures.",
        path.display()
    ));
    (document["signed_as"], document["signature"]) = (json!(name), json!(path.to_string_lossy()));
    printer.show(&document, lines)
}

/// Notes on disk that `signer` signs this draft, before the signature can leave. Refuses a second one.
fn remember(draft: &Descent, signer: &Signer, options: &Sign) -> Result<(), Failure> {
    let member = signer.public();
    // A public key has copies everywhere, and the record would lie beside only one of them.
    let key = Some(&options.key)
        .filter(|key| signer.secret().is_some() && files::is_lasting(key))
        .map(|key| key.canonicalize())
        .transpose()?;
    let folder = options.record.as_deref().or(key.as_deref().map(files::folder_of)).ok_or_else(|| {
        Failure::error("the private key is not in a file, so name a folder of your own with --record, and the same one each time")
    })?;
    files::create_folder(folder)?;
    let path =
        folder.join(format!("signed-{member:.16}-{:.16}.json", draft.predecessor().service()));
    let signed = Signed { version: Version, successor: *draft.service() };
    match files::create_text(&path, &files::pretty_json(&signed)) {
        Err(FileError::Exists(_)) => {}
        other => return Ok(other?),
    }
    match files::read_json::<Signed>(&path)?.successor {
        earlier if earlier == signed.successor => Ok(()),
        earlier if Some(earlier) == options.abandon => Ok(files::write_json(&path, &signed)?),
        earlier => Err(Failure::error(format!(
            "this key has already signed successor {earlier} of that service, as {} records, and two successors convict whoever signed both. Only if that draft can never get its signatures, add --abandon {earlier}",
            path.display()
        ))),
    }
}

pub(super) fn finish(dir: &Path, printer: &Printer) -> Result<Exit, Failure> {
    let (draft, mut consents) = (files::read_draft(&dir.join(DRAFT))?, Vec::new());
    for entry in std::fs::read_dir(dir)? {
        let path = entry?.path();
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        if !name.starts_with("signature") || !path.is_file() {
            continue;
        }
        match files::read_json::<SignatureFile>(&path) {
            Ok(file) if draft.accepts(&file.consent) => consents.push(file.consent),
            Ok(_) => printer.warn(&[format!(
                "{} is not a deciding member's signature for this draft",
                path.display()
            )]),
            Err(error) => printer.warn(&[error.to_string()]),
        }
    }
    let lineage = draft.finish(&consents).map_err(|reason| match reason {
        Malformed::Unsigned { found, needed } => {
            let members = draft.authority().members.iter();
            let absent = members.filter(|member| consents.iter().all(|it| it.member != member.key));
            Failure::error(format!(
                "{} missing: it has {found} of {needed}. Not signed yet: {}",
                counted((needed - found) as u64, "signature")
                    + if needed - found == 1 { " is" } else { " are" },
                absent.map(|member| member.name.as_str()).collect::<Vec<_>>().join(", ")
            ))
        }
        other => Failure::error(other),
    })?;
    if Snapshot::beside_genesis(&lineage).is_none() {
        let name = files::first_state_name(lineage.service());
        printer.warn(&[format!(
            "{} lacks a good {name}, without which the successor cannot start",
            dir.display()
        )]);
    }
    let path = dir.join(GENESIS);
    if path.exists()
        && !files::read_genesis(&path).is_ok_and(|held| held.service() == lineage.service())
    {
        return Err(FileError::Exists(path).into());
    }
    files::write_json(&path, &lineage.document())?;
    let descent = lineage.descent().expect("a draft gives a successor");
    let closing = format!(
        "Wrote {}. Copy that folder's files into each new replica's folder.",
        path.display()
    );
    printer.show(&terms(descent), term_lines(descent).into_iter().chain([closing]))
}
