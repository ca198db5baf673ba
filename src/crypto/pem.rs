//! PEM blocks, read as leniently as editors and secret stores make necessary.

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD as BASE64;
use zeroize::Zeroizing;

const LINE_BYTES: usize = 48;

pub(super) fn write(label: &str, der: &[u8]) -> String {
    // With room for all of it, so that growing leaves no copy of a secret behind.
    let mut text = String::with_capacity(2 * (der.len() + label.len()) + 40);
    text.extend(["-----BEGIN ", label, "-----\n"]);
    for line in der.chunks(LINE_BYTES) {
        BASE64.encode_string(line, &mut text);
        text.push('\n');
    }
    text.extend(["-----END ", label, "-----\n"]);
    text
}

/// The bytes of the first block with this label.
pub(super) fn read(text: &str, label: &str) -> Option<Zeroizing<Vec<u8>>> {
    let (_, rest) = text.split_once(&format!("-----BEGIN {label}-----"))?;
    let (body, _) = rest.split_once(&format!("-----END {label}-----"))?;
    let mut joined = Zeroizing::new(String::with_capacity(body.len()));
    joined.extend(body.split_whitespace());
    BASE64.decode(&*joined).ok().map(Zeroizing::new)
}
