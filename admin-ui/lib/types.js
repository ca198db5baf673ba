// Types only. `openapi.json` says what the API's fields mean.

/** @import { Child } from './dom.js' */

/**
 * @typedef {object} Page
 * @property {string} title
 * @property {string} [summary]
 * @property {(live: Live) => void} [refresh] Starts any loading that the news calls for.
 * @property {(live: Live, lost: boolean) => Child} view
 */

/** @typedef {{ path: string, section: string, page: Page }} Route */
/** @typedef {'ok' | 'info' | 'warning' | 'critical' | 'plain'} Tone */
/** @typedef {{ view: number, seq: number }} Rank */

/**
 * @typedef {{
 *   name: string, member: string, key: string, is_self: boolean, reachable: boolean,
 *   silent_ms: number | null, role: 'primary' | 'backup', view: number | null,
 *   committed_batch: number | null, lag: number | null, last_vote: Rank | null,
 *   release: string | null, knows_rules: number | null,
 * }} Replica
 * @typedef {{
 *   service: string, predecessor: string, cut: { batch: number, id: string, index: number, time: number },
 *   given_up: { batch: number, id: string } | null, signers: string[],
 * }} Succession
 * @typedef {{
 *   service: string, release: string, application: string, name: string | null, time: number,
 *   uptime_ms: number, verdict: { level: Tone, text: string }, state: string, configuration: number,
 *   quorum: number, faults: number, fault_margin: number, lag: number, view: number,
 *   committed_index: number, committed_batch: number, waiting_requests: number,
 *   oldest_waiting_ms: number, clients: number, warnings: string[], replicas: Replica[],
 *   rules: number | null, first_index: number, succession: Succession | null,
 * }} Status
 * @typedef {{ time: number, tx_per_second: number, p50_ms: number | null, p99_ms: number | null }} Sample
 * @typedef {{ time: number, kind: string, level: Tone, text: string }} ReplicaEvent
 * @typedef {{
 *   name: string, implementation: string, thread: number, depth: number,
 *   messages_per_second: number, busy: number, dropped: number,
 * }} Actor
 * @typedef {{
 *   seq: number, view: number, id: string, count: number | null, voted: string[], opened: string[],
 *   phase: 'pre_prepared' | 'prepared' | 'committed', time: number | null,
 * }} LiveBatch
 * @typedef {{
 *   status: Status, samples: Sample[], events: ReplicaEvent[], actors: Actor[], batches: LiveBatch[],
 *   pool: Actor | null, saved_proofs: number,
 *   parameters: { pipeline_depth: number, checkpoint_interval: number },
 *   transfer: { checkpoint: number, received: number, total: number } | null,
 * }} Live
 */

/**
 * @typedef {{
 *   index: number, batch: number, time: number, request: string, client: string, min_index: number,
 *   procedure: string, arguments: string, failed: boolean, reply: string, write_set: string,
 * }} Transaction
 * @typedef {{
 *   view: number, seq: number, first: boolean, parent: string, history_root: string,
 *   transactions_root: string, first_index: number, count: number, time: number, evidence_hash: string,
 *   checkpoint: string, new_checkpoint: string | null, next_configuration: string | null,
 * }} Header
 * @typedef {{ id: string, header: Header }} BatchSummary
 * @typedef {{
 *   kind: 'none' | 'commit' | 'first', handover: boolean,
 *   certificates: (Rank & { id: string, signers: string[] })[],
 *   view_changes: { replica: string, lock: Rank | null }[],
 * }} Evidence
 * @typedef {BatchSummary & {
 *   configuration: number | null, primary: string | null, evidence: Evidence,
 *   commit: { through: number, signers: string[] } | null,
 * }} Batch
 * @typedef {{
 *   position: number, count: number, leaf: string, root: string,
 *   steps: { sibling: string, side: 'left' | 'right', leaves: number, hash: string }[],
 * }} Climb
 * @typedef {Climb & { signed_root: string }} MerklePath
 * @typedef {Climb & { id: string, signed: boolean }} BundlePath
 * @typedef {{
 *   valid: boolean, reason: string | null, transaction: Transaction | null, path: MerklePath | null,
 *   bundle: BundlePath | null, signers: string[],
 *   past: { fate: 'kept' | 'lost' | 'contested', succession: Succession } | null,
 * }} ReceiptCheck
 */

/**
 * @typedef {{
 *   number: number, id: string, quorum: number, faults: number, threshold: number,
 *   began: { batch: number, index: number, time: number } | null,
 *   members: { name: string, key: string }[],
 *   replicas: { name: string, member: string, key: string, peer_address: string, client_address: string }[],
 *   settings: {
 *     view_timeout_ms: number, clock_tolerance_ms: number, max_batch_transactions: number, max_batch_bytes: number,
 *   },
 * }} Configuration
 * @typedef {{
 *   proposal: string, state: 'open' | 'passed' | 'rejected' | 'withdrawn' | 'lapsed', proposed_at: number,
 *   proposer: string, yes: string[], no: string[], votes_needed: number, reason: string | null, changes: string[],
 * }} Proposal
 * @typedef {{
 *   configurations: Configuration[], successions: Succession[], open: boolean, admitted_clients: number, proposals: Proposal[],
 *   enrolments: { member: string, enrolled: number, quota: number }[],
 *   runtime: { fuel: number, memory_pages: number },
 *   modules: { name: string, hash: string, size: number, exports: string[] }[],
 * }} Governance
 */

/**
 * @typedef {{
 *   proof: string, rule: 'R1' | 'R2' | 'R3' | 'R4' | 'R5', configuration: number, reason: string,
 *   blamed: { replica: string, member: string, replica_key: string, member_key: string }[],
 *   statements: [string, string],
 * }} Finding
 * @typedef {{ service: string, successors: [string, string], members: { name: string, key: string }[] }} Schism
 * @typedef {{
 *   valid: boolean, reason: string | null, verdict: Finding | null, schism: Schism | null, earlier_service: string | null,
 * }} ProofCheck
 * @typedef {{ total: number, proofs: (ProofCheck & { id: string, time: number })[] }} SavedProofs
 */

export {};
