//! Escaping users' names, so that they stay text in formats that would give them a meaning.

/// Percent-encodes all but letters, digits, `-` and `_`, so that any name is safe in a tag or a
/// file name, and no two names meet.
pub fn percent_encoded(name: &str) -> String {
    let escape = |byte: u8| match byte {
        b'a'..=b'z' | b'A'..=b'Z' | b'0'..=b'9' | b'-' | b'_' => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    name.bytes().map(escape).collect()
}

/// Marks with an apostrophe a name that a spreadsheet would run as a formula.
pub fn csv_text(name: &str) -> String {
    let mark = if name.starts_with(['=', '+', '-', '@']) { "'" } else { "" };
    format!("{mark}{name}")
}

/// For HTML and SVG, in text and in quoted attributes. XML cannot hold most control characters.
pub fn markup(text: &str) -> String {
    let escape = |c: char| match c {
        '&' | '<' | '>' | '"' | '\'' => format!("&#{};", u32::from(c)),
        '\u{fffe}' | '\u{ffff}' => char::REPLACEMENT_CHARACTER.to_string(),
        c if c.is_control() && !c.is_ascii_whitespace() => char::REPLACEMENT_CHARACTER.to_string(),
        c => c.to_string(),
    };
    text.chars().map(escape).collect()
}

/// A short, readable part of a file's name, of letters, digits and dashes. Two may be equal.
pub fn file_name(text: &str) -> String {
    let words = Vec::from_iter(
        text.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty()),
    );
    words.join("-").to_lowercase().chars().take(80).collect()
}

/// Leaves out the middle of a message that quotes something vast. The cure is at its end.
pub fn abridged(message: String) -> String {
    const KEPT: usize = 500;
    match (message.char_indices().nth(KEPT), message.char_indices().nth_back(KEPT)) {
        (Some((head, _)), Some((tail, _))) if head < tail => {
            format!("{} ... {}", &message[..head], &message[tail..])
        }
        _ => message,
    }
}
