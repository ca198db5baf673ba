//! Measures real replica processes, and prints the tables of docs/performance.md.
//!
//! Arguments name the sections to run; without any, all run. `IACCF_RUNS` and `IACCF_SECONDS` set
//! how many runs a median is taken of, and how long each is.

#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/common/cluster.rs"]
mod cluster;
mod comparisons;
mod service;
mod table;
mod throughput;

type Section = (&'static str, fn());

const SECTIONS: [Section; 4] = [
    ("throughput", throughput::peak),
    ("latency", throughput::latency),
    ("wasm", comparisons::wasm),
    ("dashboard", comparisons::dashboard),
];

fn main() {
    let wanted: Vec<String> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    let names = SECTIONS.map(|(name, _)| name);
    if let Some(unknown) = wanted.iter().find(|word| !names.contains(&word.as_str())) {
        eprintln!("there is no section {unknown:?}; choose from {}", names.join(", "));
        std::process::exit(2);
    }
    for (name, measure) in SECTIONS {
        if wanted.is_empty() || wanted.iter().any(|word| word == name) {
            println!("\n## {name}\n");
            measure();
        }
    }
}
