//! Has the crate rebuilt when a folder that it embeds changes.

fn main() {
    println!("cargo::rerun-if-changed=admin-ui");
    println!("cargo::rerun-if-changed=guest");
}
