//! What a replica allows one call. The in-memory host applies the same.

/// Bytes in a key, with the name of its map.
pub const KEY_BYTES: usize = 256;
/// Bytes in a value.
pub const VALUE_BYTES: usize = 64 << 10;
/// Bytes that a call may write. Each write counts its key, its value, and the module's name plus one.
pub const WRITE_BYTES: usize = 1 << 20;
/// Bytes in the arguments.
pub const ARGUMENT_BYTES: usize = 128 << 10;
/// Names in the arguments.
pub const ARGUMENTS: usize = 64;
/// Bytes in a result.
pub const RESULT_BYTES: usize = 2 << 20;
/// Levels of arrays and objects in the arguments or the result.
pub const NESTING: usize = 32;
/// Characters that an error's text is cut to.
pub const ERROR_CHARACTERS: usize = 1024;
/// Fuel under rules 2, unless the members have set another amount.
pub const DEFAULT_FUEL: u64 = 25_000_000;
