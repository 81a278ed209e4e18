//! Decodes untrusted text and makes it safe to print, and formats counts and lists for messages.

use std::borrow::Cow;
use std::path::Path;

/// Decodes UTF-8, UTF-16 or UTF-32, with or without a byte-order mark.
pub fn decode_text(bytes: &[u8]) -> Result<Cow<'_, str>, String> {
    let text = match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [1..=255, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes)?,
        [0, 0, 0xFE, 0xFF, ..] | [0, 0, 0, 1..=255, ..] => utf32(bytes, u32::from_be_bytes)?,
        [0xFF, 0xFE, ..] | [1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => return utf8(bytes).map(|text| text.trim_start_matches('\u{FEFF}').into()),
    };
    Ok(text.trim_start_matches('\u{FEFF}').to_owned().into())
}

fn utf8(bytes: &[u8]) -> Result<&str, String> {
    std::str::from_utf8(bytes).map_err(|cause| {
        let before = bytes.iter().take(cause.valid_up_to());
        let line = 1 + before.filter(|&&byte| byte == b'\n').count();
        format!("line {line} is not UTF-8 or UTF-16, and a legacy code page cannot be guessed; save it as UTF-8")
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, rest) = bytes.as_chunks();
    let text: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
    let text = text.ok().filter(|_| rest.is_empty());
    text.ok_or_else(|| "it starts like UTF-16 but is not valid UTF-16".to_owned())
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<String, String> {
    let (quads, rest) = bytes.as_chunks();
    let text: Option<String> = quads.iter().map(|&quad| char::from_u32(unit(quad))).collect();
    text.filter(|_| rest.is_empty())
        .ok_or_else(|| "it starts like UTF-32 but is not valid UTF-32".to_owned())
}

const MAX_TEXT_FILE_SIZE: u64 = 16 << 20;

/// Reads a text file in any Unicode encoding, and converts its line ends to `\n`. Blocks.
pub fn read_text_file(path: &Path) -> Result<String, String> {
    use std::io::Read;
    let failed = |cause: &dyn std::fmt::Display| format!("cannot read {}: {cause}", path.display());
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_TEXT_FILE_SIZE + 1).read_to_end(&mut bytes))
        .map_err(|cause| failed(&cause))?;
    if bytes.len() as u64 > MAX_TEXT_FILE_SIZE {
        return Err(failed(&"it is larger than 16 MiB"));
    }
    Ok(with_unix_line_ends(&decode_text(&bytes).map_err(|cause| failed(&cause))?))
}

pub fn with_unix_line_ends(text: &str) -> String {
    // Old DOS editors end a file with Ctrl-Z.
    text.trim_end_matches('\u{1A}').replace("\r\n", "\n").replace('\r', "\n")
}

/// Escapes what could forge a log line or control a terminal, and cuts off after `max_chars`.
pub fn printable(text: &str, max_chars: usize) -> String {
    let mut shown = String::with_capacity(text.len().min(max_chars));
    for (count, character) in text.chars().enumerate() {
        if count == max_chars {
            shown.push('…');
            break;
        }
        // Unicode's line separators and bidirectional controls break or reorder a line.
        let alters_layout = matches!(character, '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}');
        if character.is_control() || alters_layout {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }
    shown
}

/// Whether upstream's name for a file is safe as the last segment of a URL or a path.
pub fn is_file_name(name: &str) -> bool {
    !matches!(name, "" | "." | "..")
        && name.len() <= 255
        && !name.chars().any(|character| character.is_control() || "/\\".contains(character))
}

/// "1 file", "2 files".
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// "a, b or c", where `conjunction` is "or".
pub fn listed(items: &[String], conjunction: &str) -> String {
    match items {
        [others @ .., last] if !others.is_empty() => {
            format!("{} {conjunction} {last}", others.join(", "))
        }
        _ => items.concat(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unicode_encoding_reads_alike() {
        let plain = "{\"name\": \"Zoë 🦀\"}";
        for text in [plain.to_owned(), format!("\u{FEFF}{plain}")] {
            let encodings: [Vec<u8>; 5] = [
                text.clone().into_bytes(),
                text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                text.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
                text.chars().flat_map(|c| u32::from(c).to_be_bytes()).collect(),
            ];
            for bytes in encodings {
                assert_eq!(decode_text(&bytes).unwrap(), plain);
            }
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_by_line() {
        assert!(decode_text(b"a: 1\nb: caf\xE9\n").unwrap_err().starts_with("line 2 "));
    }

    #[test]
    fn outside_text_cannot_forge_a_log_line() {
        assert_eq!(printable("a\nb\x1B[2J", 80), "a\\nb\\u{1b}[2J");
        assert_eq!(printable("abcdef", 3), "abc…");
    }
}
