//! Proposing, voting, withdrawing, and carrying out what passed.

use super::charter::{MAX_OPEN_PER_MEMBER, PROPOSAL, PROPOSED_AT, damaged, key, load, save};
use super::enrolment;
use super::plan::Plan;
use super::register::proposals_before;
use super::{Action, Charter, Proposal, ProposalState, ProposalSummary};
use crate::crypto::{Digest, Tag};
use crate::execution::application::Cause;
use crate::execution::{Arguments, Context, Failure};
use crate::kv::Draft;
use crate::protocol::{BatchId, Feature};
use serde::Serialize;

const MAX_ACTIONS: usize = 1000;
const PAGE: usize = 20;

/// Runs `gov.<procedure>` in `configuration`, beside the built-in `application`.
pub fn call(
    procedure: &str,
    arguments: &Arguments,
    (configuration, application): (&BatchId, &str),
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
        "enrol" | "revoke" | "enroller" => return enrol(procedure, arguments, context),
        _ => return Err(Failure::unknown_procedure()),
    };
    let charter = Charter::load(context.draft)?;
    let member = charter
        .configuration
        .member(&context.caller)
        .ok_or_else(|| Failure::new("only a member may propose, vote or withdraw"))?;
    let mut sitting = Sitting {
        member: member.name.clone(),
        configuration: *configuration,
        application: application.into(),
        charter,
    };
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

/// These change nothing that a batch is checked against as a whole, so they do not end it.
fn enrol(procedure: &str, arguments: &Arguments, context: &mut Context) -> Result<String, Failure> {
    let charter = Charter::load(context.draft)?;
    match procedure {
        _ if !charter.rules().have(Feature::Enrolment) => Err(Failure::unknown_procedure()),
        "enroller" => enrolment::show(arguments, &charter, context.draft),
        _ => enrolment::change(procedure == "enrol", arguments, &charter, context),
    }
}

/// A member acting under the current charter.
struct Sitting {
    member: String,
    configuration: BatchId,
    /// The built-in application's name, which no module may take.
    application: String,
    charter: Charter,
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
    if !actions.iter().all(|action| action.can_be_read(sitting.charter.amendments.announced)) {
        return Err(Failure::new(r#"argument "actions" must be a list of actions"#));
    }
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
    Plan::make(charter, context.index, &actions, &sitting.application, context.draft)?;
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
    if actions.len() > MAX_ACTIONS {
        return Err(damaged().into());
    }
    if summary.yes.contains(&sitting.member) || summary.no.contains(&sitting.member) {
        return Err(Failure::new(format!("{} has already voted on this proposal", sitting.member)));
    }
    if approve { &mut summary.yes } else { &mut summary.no }.push(sitting.member.clone());
    let needed = summary.votes_needed as usize;
    // A false checkpoint can hold more votes than members. Format 1 leaves such a proposal open.
    let possible = sitting.charter.configuration.members.len().checked_sub(summary.no.len());
    if summary.yes.len() >= needed {
        // Another proposal may have changed who is listed since this one was checked.
        match Plan::make(
            &sitting.charter,
            context.index,
            &actions,
            &sitting.application,
            context.draft,
        ) {
            Ok(plan) => {
                summary.state = ProposalState::Passed;
                plan.carry_out(&mut sitting.charter, context.draft)?;
            }
            Err(Failure(Cause::Outcome(reason))) => {
                (summary.state, summary.reason) = (ProposalState::Rejected, Some(reason))
            }
            Err(local) => return Err(local),
        }
    } else if possible.is_some_and(|possible| possible < needed) {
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

fn list(arguments: &Arguments, draft: &Draft) -> Result<String, Failure> {
    arguments.only(&["before"])?;
    let before = arguments.optional("before", "an index")?.unwrap_or(u64::MAX);
    let page = proposals_before(before, draft)?.map(|proposal| Ok(proposal?.summary));
    Ok(to_json(&page.take(PAGE).collect::<Result<Vec<_>, Failure>>()?))
}
