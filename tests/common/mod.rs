//! What several test programs share. Each uses only a part of it.
#![allow(dead_code)]

pub mod bundles;
pub mod cold;
pub mod decoders;
pub mod forge;
pub mod founders;
pub mod memory;
