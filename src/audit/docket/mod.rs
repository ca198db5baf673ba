//! The enforcer's durable record: one file for each case, from which the penalties follow.

mod void;

use super::{
    AuditError, Blame, Fact, LiveReplica, Package, Rule, Verdict, Workbench, shows_rivals,
    verify_proof_from, verify_schism,
};
use crate::crypto::{Digest, PublicKey, SecretKey, Signer, Tag};
use crate::files;
use crate::protocol::{Demand, ReplicaId, Schism, Terms, Version};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::io::BufReader;
use std::path::{Path, PathBuf};

const FALSE_PACKAGE: &str = ".false.package";

/// A folder of cases about one service. Only one process has it open at a time.
pub struct Docket {
    folder: PathBuf,
    bench: Workbench,
    _lock: files::FolderLock,
}

/// One matter before the enforcer.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Case {
    /// The file's format.
    pub version: Version,
    /// Names the case and its files.
    pub id: Digest,
    /// In milliseconds since 1970.
    pub opened: u64,
    /// What it is about.
    pub kind: CaseKind,
}

/// What a case is about, and how it stands.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
#[non_exhaustive]
pub enum CaseKind {
    /// A proof that held.
    Upheld {
        /// Who filed it.
        auditor: String,
        /// What it showed.
        verdict: Verdict,
    },
    /// A proof that did not hold, for which its auditor answers.
    Dismissed {
        /// Who filed it.
        auditor: String,
        /// Why it does not hold.
        reason: String,
    },
    /// A proof that a service has two successors.
    TwoSuccessors {
        /// Who filed it.
        auditor: String,
        /// What it showed.
        schism: Schism,
    },
    /// With each opener, and what it did.
    Demand {
        /// As the enforcer signed it.
        demand: Box<Demand>,
        /// In the order of the demand's openings.
        responses: Vec<(Blame, Response)>,
    },
}

/// What became of a demand on one opener.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Response {
    /// Nothing has come yet.
    Awaited,
    /// A matching package came in time.
    Answered,
    /// The enforcer's own finding; unlike the others, it cannot be shown to anyone else.
    MissedDeadline,
    /// The member's key signed a package that does not match, and no true one came in time.
    FalsePackageByMember,
    /// The replica's own key signed a package that does not match.
    FalsePackageByReplica,
}

/// One mark against a party.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Penalty {
    /// The case's id.
    pub case: Digest,
    /// `None` for an auditor's, and for signing two successors.
    pub rule: Option<Rule>,
    /// In plain words.
    pub cause: String,
}

/// All the marks against one member or auditor.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Standing {
    /// The member's or auditor's name.
    pub name: String,
    /// A member's key; `None` for an auditor.
    pub key: Option<PublicKey>,
    /// Oldest first.
    pub penalties: Vec<Penalty>,
}

impl Docket {
    /// Opens the docket in `folder`, starting one if need be.
    pub fn open(folder: &Path, bench: Workbench) -> Result<Docket, AuditError> {
        Docket::holding(files::lock_folder(folder)?, folder, bench)
    }

    /// The same, once no other process has it. Each try waits a moment.
    pub(crate) fn open_when_free(folder: &Path, bench: Workbench) -> Result<Docket, AuditError> {
        loop {
            match files::lock_folder(folder) {
                Err(files::FileError::InUse(_)) => {}
                lock => return Docket::holding(lock?, folder, bench),
            }
        }
    }

    fn holding(
        lock: files::FolderLock,
        folder: &Path,
        bench: Workbench,
    ) -> Result<Docket, AuditError> {
        let genesis = folder.join("genesis.json");
        if !genesis.exists() {
            // Packages are replayed from it, and the folder's own copy of the genesis must do later.
            if let Some(state) = files::first_state_beside(&bench.lineage) {
                files::copy(
                    &state,
                    &folder.join(files::first_state_name(bench.lineage.service())),
                )?;
            }
            files::write_json(&genesis, &bench.lineage.document())?;
        } else if files::read_genesis(&genesis)?.service() != bench.lineage.service() {
            return Err(AuditError::Other(format!(
                "{} holds the cases of another service; choose another folder",
                folder.display()
            )));
        }
        Ok(Docket { folder: folder.to_owned(), bench, _lock: lock })
    }

    /// Every case, oldest first.
    pub fn cases(&self) -> Result<Vec<Case>, AuditError> {
        let paths = std::fs::read_dir(&self.folder)?
            .map(|entry| entry.map(|entry| entry.path()))
            .collect::<Result<Vec<_>, _>>()?;
        let mut cases = paths
            .iter()
            .filter(|path| path.to_string_lossy().ends_with(".case.json"))
            .map(|path| files::read_with_handovers::<Case>(path, &self.bench.lineage))
            .collect::<Result<Vec<_>, _>>()?;
        cases.sort_by_key(|case| (case.opened, case.id));
        Ok(cases)
    }

    /// The penalties, by member and by auditor.
    pub fn standings(&self) -> Result<Vec<Standing>, AuditError> {
        let mut standings = BTreeMap::new();
        for case in self.cases()? {
            let mut mark =
                |name: &str, key: Option<PublicKey>, rule: Option<Rule>, cause: String| {
                    let blank = || Standing { name: name.into(), key, penalties: Vec::new() };
                    standings
                        .entry(key.ok_or(name.to_owned()))
                        .or_insert_with(blank)
                        .penalties
                        .push(Penalty { case: case.id, rule, cause });
                };
            match &case.kind {
                CaseKind::Upheld { verdict, .. } => verdict.blamed.iter().for_each(|blame| {
                    mark(
                        &blame.member,
                        Some(blame.member_key),
                        Some(blame.rule),
                        format!("{} misbehaved", blame.replica),
                    )
                }),
                CaseKind::TwoSuccessors { schism, .. } => {
                    schism.members.iter().for_each(|member| {
                        mark(&member.name, Some(member.key), None, "signed two successors".into())
                    })
                }
                CaseKind::Dismissed { auditor, reason } => {
                    mark(auditor, None, None, format!("filed a proof that does not hold: {reason}"))
                }
                CaseKind::Demand { responses, .. } => {
                    for (opener, response) in
                        responses.iter().filter(|(_, response)| response.is_default())
                    {
                        mark(
                            &opener.member,
                            Some(opener.member_key),
                            Some(Rule::R5),
                            format!("{}: {response}", opener.replica),
                        );
                    }
                }
            }
        }
        Ok(standings.into_values().collect())
    }

    /// Judges the proof at `path`, keeps a copy and records the result. The same proof counts once.
    pub fn file_proof(&self, path: &Path, auditor: &str, now: u64) -> Result<Case, AuditError> {
        let (copy, auditor) = (self.take_copy(path)?, auditor.to_owned());
        let mut reader = BufReader::new(copy.reopen()?);
        let judged = if shows_rivals(&mut reader)? {
            verify_schism(reader, &self.bench.lineage).map(|schism| {
                let id =
                    Digest::of(Tag::Charge, &(schism.service, schism.successors, &schism.members));
                (id, CaseKind::TwoSuccessors { auditor: auditor.clone(), schism })
            })
        } else {
            verify_proof_from(reader, &self.bench).map(|verdict| {
                (verdict.proof, CaseKind::Upheld { auditor: auditor.clone(), verdict })
            })
        };
        let (id, kind) = match judged {
            Ok(upheld) => upheld,
            Err(AuditError::Unsound(reason)) => (
                Digest::of(Tag::Charge, &(&auditor, Digest::of_reader(copy.reopen()?)?)),
                CaseKind::Dismissed { auditor, reason },
            ),
            Err(local) => return Err(local),
        };
        if self.case_path(&id).exists() {
            return self.case(&id);
        }
        self.keep(copy, &format!("{id}.proof"))?;
        self.save(Case { version: Version, id, opened: now, kind })
    }

    /// Demands the chain and tail of `fact` from each of its openers.
    pub fn demand(
        &self,
        fact: &Fact,
        key: &SecretKey,
        deadline: u64,
        now: u64,
    ) -> Result<Case, AuditError> {
        self.demand_as(fact, &key.clone().into(), deadline, now)
    }

    /// The same, for a key that may be in an agent.
    pub(crate) fn demand_as(
        &self,
        fact: &Fact,
        key: &Signer,
        deadline: u64,
        now: u64,
    ) -> Result<Case, AuditError> {
        let demand = Terms {
            enforcer: key.public(),
            handovers: fact.handovers(),
            batch: fact.certified,
            openings: fact.openings.clone(),
            deadline,
        }
        .try_sign(key)?;
        let responses = fact
            .openings
            .signers()
            .map(|opener| Ok((Blame::of(&fact.lineage, opener, Rule::R5)?, Response::Awaited)))
            .collect::<Result<_, AuditError>>()?;
        self.save(Case {
            version: Version,
            id: demand.digest(),
            opened: now,
            kind: CaseKind::Demand { demand: Box::new(demand), responses },
        })
    }

    /// Takes the package at `path` as an answer to whichever demand it names, if it came by `now`.
    /// Returns the case, and where the package is kept.
    pub fn accept(&self, path: &Path, now: u64) -> Result<(Case, PathBuf), AuditError> {
        let copy = self.take_copy(path)?;
        match Package::read(path.display().to_string(), BufReader::new(copy.reopen()?), &self.bench)
        {
            Err(AuditError::Rules(unknown)) => {
                Err(AuditError::Other(match self.void_demands(&copy, now)?.first() {
                    Some(kept) => format!(
                        "{unknown}. The package is kept as {}, and voids the demand unless another answer can be read",
                        kept.display()
                    ),
                    None => format!(
                        "{unknown}. The package voids no demand, since its headers lead to none that is in time"
                    ),
                }))
            }
            read => self.record_answer(&read?, copy, now),
        }
    }

    /// `copy` is the file that `package` was read from.
    fn record_answer(
        &self,
        package: &Package,
        copy: tempfile::NamedTempFile,
        now: u64,
    ) -> Result<(Case, PathBuf), AuditError> {
        let (seal, mut case) = (&package.seal, self.case(&package.seal.demand)?);
        let CaseKind::Demand { demand, responses } = &mut case.kind else {
            return Err(AuditError::unsound("it names a case that is no demand"));
        };
        let place = demand.terms.openings.signers().position(|opener| opener == seal.replica);
        let (opener, response) = place
            .and_then(|place| responses.get_mut(place))
            .ok_or_else(|| AuditError::unsound("it answers for a replica that was not asked"))?;
        let matches = package.matches(&demand.terms.batch, &demand.verify(&self.bench.lineage)?);
        let name = package_name(&case.id, seal.replica, matches);
        let is_awaited =
            if matches { *response != Response::Answered } else { *response == Response::Awaited };
        if now > demand.terms.deadline || !is_awaited {
            return Err(AuditError::Other(format!(
                "no answer is awaited for {} any more; the package can still be audited with `iaccf audit --package`",
                opener.replica
            )));
        }
        *response = match *response {
            Response::FalsePackageByReplica => Response::FalsePackageByReplica,
            // A package that matches proves itself, so a member may sign it with a newer key.
            _ if matches => Response::Answered,
            _ if seal.signer == opener.replica_key => Response::FalsePackageByReplica,
            // The member may have given up that key long ago, so it keeps its chance to answer.
            _ if seal.signer == opener.member_key => Response::Awaited,
            _ => {
                return Err(AuditError::unsound(
                    "it does not match, and is signed by neither the replica nor its member",
                ));
            }
        };
        let kept = self.keep(copy, &name)?;
        Ok((self.save(case)?, kept))
    }

    /// Whether a package that [`accept`](Self::accept) kept at `path` is one that does not match.
    pub(crate) fn is_false_package(path: &Path) -> bool {
        path.to_string_lossy().ends_with(FALSE_PACKAGE)
    }

    /// Fetches a running replica's answer to the demand `id`, if one is awaited from it.
    pub fn collect(
        &self,
        id: &Digest,
        replica: &mut LiveReplica,
        now: &dyn Fn() -> u64,
    ) -> Result<Option<PathBuf>, AuditError> {
        let case = self.case(id)?;
        let answer = case.fetch_answer(replica, &self.bench.lineage)?;
        answer.map(|file| Ok(self.accept(file.path(), now())?.1)).transpose()
    }

    /// Finds that those who have not answered the demand `id` have defaulted, once its deadline has passed.
    pub fn close(&self, id: &Digest, now: u64) -> Result<Case, AuditError> {
        if let CaseKind::Demand { demand, .. } = &self.case(id)?.kind
            && !self.is_void(demand)
        {
            self.reread_void_packages(demand)?;
        }
        let mut case = self.case(id)?;
        let CaseKind::Demand { demand, responses } = &mut case.kind else { return Ok(case) };
        let openers = demand.terms.openings.signers().zip(responses);
        for (place, (opener, response)) in
            openers.filter(|(_, (_, response))| *response == Response::Awaited)
        {
            if now <= demand.terms.deadline {
                return Err(AuditError::Other(format!(
                    "{} still has {} s to answer; close the case after that",
                    opener.member,
                    (demand.terms.deadline - now).div_ceil(1000)
                )));
            }
            if self.is_void(demand) {
                return Err(AuditError::Other(
                    "an answer came under rules that this enforcer did not know, so nobody is in default; make a new demand with a release that knows them".into(),
                ));
            }
            let lied = self.folder.join(package_name(id, place, false)).exists();
            *response =
                if lied { Response::FalsePackageByMember } else { Response::MissedDeadline };
        }
        self.save(case)
    }

    /// The case with this id.
    pub fn case(&self, id: &Digest) -> Result<Case, AuditError> {
        if !self.case_path(id).exists() {
            return Err(AuditError::Other(format!(
                "{} has no case {id}; `iaccf enforcer record` lists them",
                self.folder.display()
            )));
        }
        Ok(files::read_with_handovers(&self.case_path(id), &self.bench.lineage)?)
    }

    fn case_path(&self, id: &Digest) -> PathBuf {
        self.folder.join(format!("{id}.case.json"))
    }

    fn save(&self, case: Case) -> Result<Case, AuditError> {
        files::write_json(&self.case_path(&case.id), &case)?;
        Ok(case)
    }

    /// Evidence is judged from our own copy, so that what is kept is what was judged.
    fn take_copy(&self, path: &Path) -> Result<tempfile::NamedTempFile, AuditError> {
        let mut copy = tempfile::NamedTempFile::new_in(&self.folder)?;
        std::io::copy(&mut files::open_records(path)?, &mut copy)?;
        Ok(copy)
    }

    fn keep(&self, copy: tempfile::NamedTempFile, name: &str) -> Result<PathBuf, AuditError> {
        copy.as_file().sync_all()?;
        copy.persist(self.folder.join(name)).map_err(std::io::Error::from)?;
        std::fs::File::open(&self.folder)?.sync_all()?;
        Ok(self.folder.join(name))
    }
}

fn package_name(case: &Digest, opener: ReplicaId, matches: bool) -> String {
    format!("{case}.{}{}", opener.0, if matches { ".package" } else { FALSE_PACKAGE })
}

impl Response {
    /// Whether the member is penalised for it.
    pub fn is_default(self) -> bool {
        !matches!(self, Response::Awaited | Response::Answered)
    }
}

impl std::fmt::Display for Response {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str(match self {
            Response::Awaited => "no answer yet",
            Response::Answered => "answered",
            Response::MissedDeadline => "its member missed the deadline",
            Response::FalsePackageByMember => "its member signed a package that does not match",
            Response::FalsePackageByReplica => "it signed a package that does not match",
        })
    }
}
