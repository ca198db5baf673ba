//! Keeps text from users and peers inert in terminals and logs.

/// Whether `character` is a control code or changes the direction of the text around it.
pub fn steers_display(character: char) -> bool {
    matches!(character, '\0'..='\u{1f}' | '\u{7f}'..='\u{9f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// `text` with such characters as `\uXXXX` escapes. Compact JSON stays equivalent JSON.
pub fn printable(text: &str) -> String {
    // One more, since a line's end often follows.
    let mut shown = String::with_capacity(text.len() + 1);
    if text.bytes().fold(true, |is_plain, byte| is_plain & matches!(byte, b' '..=b'~')) {
        return shown + text;
    }
    for character in text.chars() {
        if steers_display(character) {
            shown.push_str(&format!("\\u{:04x}", u32::from(character)));
        } else {
            shown.push(character);
        }
    }
    shown
}

/// Such as "1 batch" or "2 batches".
pub fn counted(count: u64, noun: &str) -> String {
    let ending = if count == 1 {
        ""
    } else if noun.ends_with("ch") {
        "es"
    } else {
        "s"
    };
    format!("{count} {noun}{ending}")
}

/// Milliseconds since 1970 as a date and time in UTC, or as they are if no calendar goes that far.
#[cfg(feature = "server")]
pub fn timestamp(milliseconds: u64) -> String {
    match time::UtcDateTime::from_unix_timestamp_nanos(i128::from(milliseconds) * 1_000_000) {
        Ok(at) => {
            let (hour, minute, second, milli) = at.as_hms_milli();
            format!("{}T{hour:02}:{minute:02}:{second:02}.{milli:03}Z", at.date())
        }
        Err(_) => format!("{milliseconds} ms after 1970"),
    }
}
