//! Has the crate rebuilt when a folder that it embeds changes.

fn main() {
    println!("cargo::rerun-if-changed=admin-ui");
    for folder in ["assemblyscript", "examples", "project", "rust"] {
        println!("cargo::rerun-if-changed=guest/{folder}");
    }
}
