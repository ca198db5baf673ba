//! Proposing, voting, withdrawing, and carrying out what passed.

use super::charter::{CLIENT, PROPOSAL, PROPOSED_AT, RETIRED, damaged, key, load, save};
use super::{Action, Charter, Proposal, ProposalState, ProposalSummary, reconfigure};
use crate::crypto::{Digest, PublicKey, Tag, decode};
use crate::execution::application::Cause;
use crate::execution::{Arguments, Context, Failure};
use crate::kv::Draft;
use crate::protocol::limits::MAX_CLIENT_KEYS;
use crate::protocol::{BatchId, Configuration};
use serde::Serialize;
use std::collections::BTreeMap;

const MAX_ACTIONS: usize = 1000;
const MAX_OPEN_PER_MEMBER: usize = 8;
const PAGE: usize = 20;

/// Runs `gov.<procedure>` in `configuration`.
pub fn call(
    procedure: &str,
    arguments: &Arguments,
    configuration: &BatchId,
    context: &mut Context,
) -> Result<String, Failure> {
    let change = match procedure {
        "show" => {
            arguments.only(&["proposal"])?;
            return Ok(to_json(&named_proposal(arguments, context.draft)?));
        }
        "list" => return list(arguments, context.draft),
        "propose" => propose,
        "vote" => vote,
        "withdraw" => withdraw,
        _ => return Err(Failure::unknown_procedure()),
    };
    let charter = Charter::load(context.draft)?;
    let member = charter
        .configuration
        .member(&context.caller)
        .ok_or_else(|| Failure::new("only a member may propose, vote or withdraw"))?;
    let mut sitting =
        Sitting { member: member.name.clone(), configuration: *configuration, charter };
    let proposal = change(&mut sitting, arguments, context)?;
    let summary = &proposal.summary;
    if summary.state != ProposalState::Open {
        sitting.charter.open_proposals.retain(|(id, _)| *id != summary.proposal);
    }
    sitting.charter.last_governance = context.index;
    sitting.charter.save(context.draft);
    save(context.draft, key(PROPOSAL, &summary.proposal.0), &proposal);
    Ok(to_json(summary))
}

/// A member acting under the current charter.
struct Sitting {
    member: String,
    configuration: BatchId,
    charter: Charter,
}

/// What a list of actions would do.
struct Plan {
    configuration: Configuration,
    open: bool,
    /// Keys to admit (`true`) or revoke.
    clients: BTreeMap<PublicKey, bool>,
    client_count: u64,
}

fn to_json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("proposals have string keys")
}

fn load_proposal(draft: &Draft, id: &Digest) -> Result<Proposal, Failure> {
    load(draft, &key(PROPOSAL, &id.0))?
        .ok_or_else(|| Failure::new(format!("there is no proposal {id}")))
}

fn named_proposal(arguments: &Arguments, draft: &Draft) -> Result<Proposal, Failure> {
    load_proposal(draft, &arguments.required("proposal", "a proposal's id")?)
}

fn open_proposal(arguments: &Arguments, draft: &Draft) -> Result<Proposal, Failure> {
    let proposal = named_proposal(arguments, draft)?;
    match proposal.summary.state {
        ProposalState::Open => Ok(proposal),
        state => Err(Failure::new(format!(
            "the proposal is no longer open: its state is {}",
            state.as_str()
        ))),
    }
}

fn propose(
    sitting: &mut Sitting,
    arguments: &Arguments,
    context: &mut Context,
) -> Result<Proposal, Failure> {
    arguments.only(&["configuration", "actions"])?;
    if arguments.required::<BatchId>("configuration", "a configuration's id")?
        != sitting.configuration
    {
        return Err(Failure::new("the proposal names a configuration that is not the current one"));
    }
    let actions: Vec<Action> = arguments.required("actions", "a list of actions")?;
    if !(1..=MAX_ACTIONS).contains(&actions.len()) {
        return Err(Failure::new(format!("a proposal needs 1 to {MAX_ACTIONS} actions")));
    }
    let charter = &mut sitting.charter;
    if charter.open_proposals.iter().filter(|(_, proposer)| *proposer == context.caller).count()
        >= MAX_OPEN_PER_MEMBER
    {
        return Err(Failure::new(format!(
            "a member may have {MAX_OPEN_PER_MEMBER} open proposals at most; withdraw one"
        )));
    }
    Plan::make(charter, &actions, context.draft)?;
    let id = Digest::of(
        Tag::Proposal,
        &(sitting.configuration, context.caller, context.index, &actions),
    );
    charter.open_proposals.push((id, context.caller));
    save(context.draft, key(PROPOSED_AT, &(!context.index.0).to_be_bytes()), &id);
    let summary = ProposalSummary {
        proposal: id,
        state: ProposalState::Open,
        proposed_at: context.index,
        configuration: sitting.configuration,
        proposer: sitting.member.clone(),
        yes: Vec::new(),
        no: Vec::new(),
        votes_needed: charter.configuration.threshold() as u32,
        reason: None,
    };
    Ok(Proposal { summary, actions })
}

fn vote(
    sitting: &mut Sitting,
    arguments: &Arguments,
    context: &mut Context,
) -> Result<Proposal, Failure> {
    arguments.only(&["proposal", "approve"])?;
    let approve: bool = arguments.required("approve", "true or false")?;
    let Proposal { mut summary, actions } = open_proposal(arguments, context.draft)?;
    if summary.yes.contains(&sitting.member) || summary.no.contains(&sitting.member) {
        return Err(Failure::new(format!("{} has already voted on this proposal", sitting.member)));
    }
    if approve { &mut summary.yes } else { &mut summary.no }.push(sitting.member.clone());
    let needed = summary.votes_needed as usize;
    if summary.yes.len() >= needed {
        // Another proposal may have changed who is listed since this one was checked.
        match Plan::make(&sitting.charter, &actions, context.draft) {
            Ok(plan) => {
                summary.state = ProposalState::Passed;
                plan.carry_out(&mut sitting.charter, context.draft)?;
            }
            Err(Failure(Cause::Outcome(reason))) => {
                (summary.state, summary.reason) = (ProposalState::Rejected, Some(reason))
            }
            Err(local) => return Err(local),
        }
    } else if sitting.charter.configuration.members.len() - summary.no.len() < needed {
        summary.state = ProposalState::Rejected;
    }
    Ok(Proposal { summary, actions })
}

fn withdraw(
    sitting: &mut Sitting,
    arguments: &Arguments,
    context: &mut Context,
) -> Result<Proposal, Failure> {
    arguments.only(&["proposal"])?;
    let mut proposal = open_proposal(arguments, context.draft)?;
    if proposal.summary.proposer != sitting.member {
        return Err(Failure::new(format!(
            "only its proposer, {}, may withdraw a proposal",
            proposal.summary.proposer
        )));
    }
    proposal.summary.state = ProposalState::Withdrawn;
    Ok(proposal)
}

/// A page of proposals, newest first, from before the index `before`.
fn list(arguments: &Arguments, draft: &Draft) -> Result<String, Failure> {
    arguments.only(&["before"])?;
    let newest =
        arguments.optional::<u64>("before", "an index")?.unwrap_or(u64::MAX).saturating_sub(1);
    let mut page = Vec::new();
    for entry in draft.scan(&key(PROPOSED_AT, &(!newest).to_be_bytes()))?.take(PAGE) {
        let (place, id) = entry?;
        if place.starts_with(PROPOSED_AT) {
            page.push(load_proposal(draft, &decode(id).map_err(|_| damaged())?)?.summary);
        }
    }
    Ok(to_json(&page))
}

impl Plan {
    fn make(charter: &Charter, actions: &[Action], draft: &Draft) -> Result<Plan, Failure> {
        let configuration = reconfigure(&charter.configuration, actions).map_err(Failure::new)?;
        let mut plan = Plan {
            configuration,
            open: charter.open,
            clients: BTreeMap::new(),
            client_count: charter.clients,
        };
        for action in actions {
            match action {
                Action::SetOpen { open } => plan.open = *open,
                Action::AdmitClient { key } => plan.list(key, true, draft)?,
                Action::RevokeClient { key } => plan.list(key, false, draft)?,
                _ => {}
            }
            // A key that comes back could be made to contradict what it signed before.
            if let Some(replica) = action.new_replica()
                && (charter.configuration.replica_id(&replica.key).is_some()
                    || draft.get(&key(RETIRED, &replica.key.0))?.is_some())
            {
                return Err(Failure::new(format!(
                    "the key of replica {} has served before; make a new one",
                    replica.name
                )));
            }
        }
        if plan.client_count > MAX_CLIENT_KEYS as u64 {
            return Err(Failure::new(format!(
                "{MAX_CLIENT_KEYS} client keys may be admitted at most"
            )));
        }
        if plan.configuration == charter.configuration
            && plan.open == charter.open
            && plan.clients.is_empty()
        {
            return Err(Failure::new("the proposal would change nothing"));
        }
        Ok(plan)
    }

    fn list(&mut self, client: &PublicKey, admit: bool, draft: &Draft) -> Result<(), Failure> {
        let problem = if self.clients.insert(*client, admit).is_some() {
            "appears twice"
        } else if draft.get(&key(CLIENT, &client.0))?.is_some() == admit {
            if admit { "is already admitted" } else { "is not admitted" }
        } else if !client.is_usable() {
            "is not a safe Ed25519 key"
        } else {
            self.client_count = self.client_count.saturating_add_signed(if admit { 1 } else { -1 });
            return Ok(());
        };
        Err(Failure::new(format!("client key {client} {problem}")))
    }

    fn carry_out(self, charter: &mut Charter, draft: &mut Draft) -> Result<(), Failure> {
        for (client, admit) in self.clients {
            draft.write(key(CLIENT, &client.0), admit.then(Default::default));
        }
        (charter.open, charter.clients) = (self.open, self.client_count);
        if self.configuration == charter.configuration {
            return Ok(());
        }
        for gone in charter
            .configuration
            .replicas
            .iter()
            .filter(|replica| self.configuration.replica_id(&replica.key).is_none())
        {
            draft.write(key(RETIRED, &gone.key.0), Some(Default::default()));
        }
        // This includes the proposal that passed, which the caller then saves as passed.
        for (id, _) in std::mem::take(&mut charter.open_proposals) {
            let mut lapsed = load_proposal(draft, &id)?;
            lapsed.summary.state = ProposalState::Lapsed;
            save(draft, key(PROPOSAL, &id.0), &lapsed);
        }
        charter.configuration = self.configuration;
        Ok(())
    }
}
