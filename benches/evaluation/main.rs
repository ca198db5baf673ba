//! Measures real replica processes, and writes the tables and plots of docs/performance.md.
//!
//! Arguments name the sections to run; without any, all run. `IACCF_RUNS` and `IACCF_SECONDS` set
//! how many runs a median is taken of, and how long each is. `--write` updates the page.

mod breakdown;
#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/common/cluster.rs"]
mod cluster;
mod cold;
#[path = "../../tests/common/mod.rs"]
mod common;
mod dashboard;
mod etcd;
mod figures;
mod gateway;
mod growth;
mod latency;
mod mirror;
mod modules;
mod page;
mod plain_client;
mod plot;
mod queries;
mod receipts;
mod replicas;
mod service;
mod slow_link;
mod state;
mod throughput;
mod variants;
#[allow(unused_imports, reason = "the tests use the rest")]
#[path = "../../tests/simulation/world/mod.rs"]
mod world;

use page::Section;

/// The same as the binary's, since the variants run from this program.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

type Measurement = fn(&mut Section);

const SECTIONS: [(&str, Measurement); 19] = [
    ("throughput", throughput::peak),
    ("workloads", throughput::workloads),
    ("load", latency::under_load),
    ("lone", latency::lone_request),
    ("overload", latency::overload),
    ("queries", queries::alone_and_in_a_flood),
    ("gateway", gateway::against_the_library),
    ("replicas", replicas::measured_and_projected),
    ("accounts", state::accounts),
    ("checkpoints", state::checkpoints),
    ("breakdown", breakdown::variants),
    ("sizes", receipts::sizes),
    ("receipts", receipts::checking),
    ("audit", receipts::audit),
    ("modules", modules::calls_and_batches),
    ("mirror", mirror::catching_up),
    ("growth", growth::at_the_peak),
    ("cold", cold::with_and_without),
    ("dashboard", dashboard::open_or_not),
];

fn main() {
    let words: Vec<String> = std::env::args().skip(1).collect();
    if let [command, variant, config] = &words[..]
        && command == variants::COMMAND
    {
        return variants::run(variant, config.as_ref());
    }
    let wanted: Vec<&String> = words.iter().filter(|word| !word.starts_with("--")).collect();
    let names = SECTIONS.map(|(name, _)| name);
    if let Some(unknown) = wanted.iter().find(|word| !names.contains(&word.as_str())) {
        eprintln!("there is no section {unknown:?}; choose from {}", names.join(", "));
        std::process::exit(2);
    }
    for (name, measure) in SECTIONS {
        if wanted.is_empty() || wanted.iter().any(|word| *word == name) {
            let mut section = Section::new(name, words.iter().any(|word| word == "--write"));
            measure(&mut section);
            section.finish();
        }
    }
}
