//! One run with f faulty replicas at most: a chaotic phase, then a healthy quorum that must commit.

use crate::adversaries::{self, FalseReader};
use crate::common::founders::{client_key, replica};
use crate::common::memory::MemoryStore;
use crate::world::{Setup, T, Weather, World};
use iaccf::execution::governance::Action;
use iaccf::protocol::Rules;
use serde_json::{Value, json};
use std::collections::VecDeque;

const STEP: u64 = T / 8;

/// Drives clients and members, and breaks things.
pub struct Director {
    /// Proposals still to be made, and the governance call under way.
    agenda: VecDeque<Vec<Action>>,
    governing: Option<usize>,
    announced: bool,
    /// How many more replicas may be faulty, stay down, or have their disk damaged.
    pub budget: usize,
    /// Whether clients make queries too.
    pub queries: bool,
}

fn faults(replicas: usize) -> usize {
    (replicas - 1) / 3
}

impl Director {
    /// Plans some reconfigurations and perhaps a switch of rules, and adds the nodes that they need.
    pub fn new(world: &mut World) -> Director {
        let mut members: Vec<usize> = (0..world.setup.replicas).collect();
        let mut director = Director {
            agenda: VecDeque::new(),
            governing: None,
            announced: false,
            queries: false,
            budget: faults(members.len()),
        };
        for _ in 0..world.random.choice([0, 0, 0, 1, 1, 2]).unwrap() {
            let (adds, removes) = world
                .random
                .choice([(true, false), (true, true), (true, true), (false, true), (false, false)])
                .unwrap();
            let mut actions = Vec::new();
            if removes
                && (adds
                    || faults(members.len()) == faults(members.len().max(2) - 1)
                        && members.len() > 1)
            {
                let leaving =
                    if world.random.bool() { 0 } else { world.random.usize(..members.len()) };
                actions.push(Action::RemoveReplica {
                    name: format!("replica-{}", members.remove(leaving)),
                });
            }
            if adds {
                members.push(world.nodes.len());
                actions.push(Action::AddReplica(replica(world.add_node(world.nodes.len()), 0)));
            }
            actions.push(Action::SetTimeouts {
                view_timeout_ms: None,
                clock_tolerance_ms: Some(20_000 + director.agenda.len() as u64),
            });
            director.agenda.push_back(actions);
        }
        if world.setup.rules == Rules::FIRST && world.random.bool() {
            let place = world.random.usize(..=director.agenda.len());
            director.agenda.insert(place, vec![Action::SetRules { version: Rules(2) }]);
        }
        director
    }

    /// Clients call, and the members take their next step.
    pub fn work(&mut self, world: &mut World) {
        for client in 0..world.setup.clients {
            let open = world
                .operations
                .iter()
                .filter(|operation| operation.client == client && operation.ended.is_none())
                .count();
            for _ in 0..world
                .random
                .choice([0, 0, 0, 0, 1, 1, 3])
                .unwrap()
                .min(4usize.saturating_sub(open))
            {
                call(world, client);
            }
            if self.queries {
                query(world, client);
            }
        }
        self.govern(world);
    }

    fn govern(&mut self, world: &mut World) {
        let Some(actions) = self.agenda.front() else { return };
        let switches = matches!(actions[..], [Action::SetRules { .. }]);
        let last = self.governing.map(|operation| &world.operations[operation]);
        self.governing = match last.map(|operation| {
            (operation.ended.is_some(), operation.answer().and_then(|_| operation.result().ok()))
        }) {
            Some((false, _)) => return,
            Some((true, Some(summary))) if summary["state"] == "open" => world
                .begin_vote(summary["yes"].as_array().map_or(0, Vec::len), &summary["proposal"]),
            Some((true, Some(result))) if result["announced"].is_number() => {
                self.announced = true;
                None
            }
            Some((true, Some(summary))) => {
                world.counts.switches += u64::from(switches && summary["state"] == "passed");
                self.agenda.pop_front().and(None)
            }
            _ if switches && !self.announced => world.begin_announcement(Rules(2)),
            _ if world.random.u8(..6) == 0 => world.begin_proposal(actions),
            _ => None,
        };
    }

    /// Now and then changes the weather, or crashes, pauses or starts a node.
    pub fn disturb(&mut self, world: &mut World) {
        let (nodes, random) = (world.nodes.len(), &mut world.random);
        let node = random.usize(..nodes);
        match random.u8(..64) {
            0..=1 => {
                world.weather = Weather {
                    loss: random.f32() / 3.0,
                    duplication: random.f32() / 4.0,
                    jitter: random.u64(..T / 2),
                    slow_actors: random.bool(),
                    ..Weather::default()
                }
            }
            2..=3 => world
                .weather
                .isolate(&(0..nodes).filter(|_| random.bool()).collect::<Vec<_>>(), nodes),
            4 => world
                .weather
                .cut
                .extend((0..nodes).map(|_| (random.usize(..nodes), random.usize(..nodes)))),
            5..=6 => world.heal(),
            7..=9 => world.nodes[node].power.fail_after(Some(random.u32(1..6))),
            10 => world.crash(node),
            11 => world.nodes[node].paused ^= true,
            12 if random.u8(..4) == 0 => (0..nodes).for_each(|node| world.restart(node)),
            13 if !world.nodes[node].is_up() => {
                world.nodes[node].store = MemoryStore::on(&world.nodes[node].power)
            }
            14..=16 if self.budget > 0 && !world.nodes[node].is_up() => {
                self.budget -= 1;
                world.nodes[node].damaged = true;
                if random.bool() {
                    &world.nodes[node].ledger
                } else {
                    &world.nodes[node].checkpoints
                }
                .flip_a_bit(random);
            }
            17..=40 if world.nodes[node].halt.is_none() => world.start(node),
            _ => {}
        }
    }

    pub fn play(&mut self, world: &mut World, duration: u64, chaotic: bool) {
        for _ in 0..duration / STEP {
            self.work(world);
            if chaotic {
                self.disturb(world);
            }
            world.run_for(STEP);
        }
    }
}

fn call(world: &mut World, client: usize) {
    if world.has_bundles() && world.random.u8(..3) == 0 {
        world.begin_bundle(client);
        return;
    }
    let (key, value) = (format!("k{}", world.random.u8(..4)), world.operations.len().to_string());
    let earlier = world.random.choice(&world.operations).map(|operation| operation.request.clone());
    let seen = earlier
        .as_ref()
        .and_then(|request| serde_json::from_str::<Value>(&request.body().arguments).ok())
        .unwrap_or_default();
    let request = match world.random.u8(..10) {
        0 => earlier,
        1..=3 => world.sign(client, client_key(client), "kv.get", json!({ "key": key })),
        4..=5 => world.sign(client, client_key(client), "kv.cas", json!({ "key": seen["key"].as_str().unwrap_or(&key), "expected": seen["value"], "value": value })),
        _ => world.sign(client, client_key(client), "kv.put", json!({ "key": key, "value": value })),
    };
    request.map(|request| world.submit(client, request));
}

/// Waits a little first, so that it may begin just as a receipt comes.
fn query(world: &mut World, client: usize) {
    let ended = |world: &World| world.operations.iter().filter(|call| call.ended.is_some()).count();
    let (before, patience) = (ended(world), world.random.u64(..STEP / 2));
    world.run_until(patience, |world| ended(world) > before);
    let open = world.readings.iter().filter(|open| open.client == client && open.ended.is_none());
    if open.count() < 4 {
        let key = format!("k{}", world.random.u8(..4));
        world.begin_get(client, &key);
    }
}

/// Makes `node` faulty on its own: with an adversary, or with a twin.
pub fn corrupt(world: &mut World, node: usize) {
    world.nodes[node].faulty = true;
    if world.random.u8(..4) == 0 {
        let twin = world.add_node(world.nodes[node].number);
        world.nodes[twin].faulty = true;
    } else if world.has_bundles() && world.random.u8(..4) == 0 {
        world.nodes[node].adversary = Some(Box::new(adversaries::Mangler));
    } else {
        world.nodes[node].adversary =
            Some(adversaries::any(&mut world.random, world.setup.replicas));
    }
}

pub fn run(setup: Setup, queries: bool) -> World {
    let mut world = World::founded(setup);
    let mut director = Director { queries, ..Director::new(&mut world) };
    let faulty = world.random.usize(..=director.budget);
    run_with(&mut world, &mut director, faulty);
    world
}

pub fn run_with(world: &mut World, director: &mut Director, faulty: usize) {
    director.budget -= faulty;
    for node in world.random.choose_multiple(0..world.setup.replicas, faulty) {
        corrupt(world, node);
        if director.queries && world.random.bool() {
            let liar =
                if world.random.bool() { FalseReader::Fickle } else { FalseReader::Frozen(None) };
            world.nodes[node].adversary = Some(Box::new(liar));
        }
    }
    for node in 0..world.nodes.len() {
        if node < world.setup.replicas || world.random.bool() {
            world.start(node);
        }
    }
    let duration = world.random.u64(4 * T..10 * T);
    director.play(world, T, false);
    director.play(world, duration, true);

    world.heal();
    let may_stay_down = world.random.usize(..=director.budget);
    let stays_down = world.random.choose_multiple(0..world.nodes.len(), may_stay_down);
    for node in 0..world.nodes.len() {
        world.nodes[node].paused = false;
        world.nodes[node].power.fail_after(None);
        if stays_down.contains(&node) { world.crash(node) } else { world.start(node) }
    }
    world.expect("clients hear from a quorum", 100 * T, World::clients_are_ready);
    (0..world.setup.clients).for_each(|client| _ = world.begin_put(client));
    world.expect("a healthy quorum answers every request", 400 * T, |world| {
        world.operations.iter().all(|operation| operation.ended.is_some())
    });
    world.expect("a healthy quorum answers every query", 400 * T, |world| {
        world.readings.iter().all(|reading| reading.ended.is_some())
    });
    let newest = world.witness.committed.keys().last().map_or(0, |seq| seq.0);
    world.expect("every correct replica catches up", 100 * T, |world| {
        world.committed_everywhere(newest)
    });
    world.conclude();
}
