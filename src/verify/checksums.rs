//! `SHA256SUMS` files.

use super::Digest;
use crate::base::decode_text;

/// Parses every `DIGEST  NAME` line, in order. Other lines are skipped.
pub fn parse(file: &[u8]) -> Vec<(String, Digest)> {
    let text = decode_text(file).unwrap_or_else(|_| String::from_utf8_lossy(file));
    let entry = |line: &str| {
        let (digest, name) = line.trim().split_once(char::is_whitespace)?;
        // `sha256sum --binary` puts a star before the name.
        Some((name.trim_start().trim_start_matches('*').to_owned(), Digest::parse(digest)?))
    };
    text.split(['\n', '\r']).filter_map(entry).collect()
}

/// The digest on the first line for exactly `filename`, or else for `FOLDER/filename`.
pub fn find(file: &[u8], filename: &str) -> Option<Digest> {
    let entries = parse(file);
    let in_folder = |name: &str| name.rsplit('/').next() == Some(filename);
    let exact = entries.iter().find(|(name, _)| name == filename);
    exact.or_else(|| entries.iter().find(|(name, _)| in_folder(name))).map(|(_, digest)| *digest)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn untidy_files_read_like_clean_ones() {
        let first = Digest::of("1");
        let second = Digest::of("2");
        let upper = first.to_string().to_uppercase();
        let file = format!(
            "\u{FEFF}{second}  dist/a.zip\r\n\r\n# made by hand\n{upper} *a.zip\r\n{second}  a.zip\n{second}\t./b.zip"
        );
        assert_eq!(find(file.as_bytes(), "a.zip"), Some(first));
        assert_eq!(find(file.as_bytes(), "b.zip"), Some(second));
        assert_eq!(find(file.as_bytes(), ".zip"), None);
    }
}
