//! Terraform's `h1:` hash, which covers a zip's contents instead of its bytes.

use std::io::{self, BufReader, Read, Seek};

use base64::prelude::{BASE64_STANDARD, Engine};

use super::{Digest, Hasher};
use crate::archive::{Names, ZipEntry, expansion_limit, walk_zip};

/// The hash that Terraform gives a downloaded zip, in which a folder is an empty file. Blocks.
pub fn of_zip(zip: impl Read + Seek, size: u64) -> io::Result<String> {
    entries(zip, size).map(of_entries)
}

/// The hash that Terraform gives the zip once it is unpacked, which ignores folders. Blocks.
pub fn of_files_in_zip(zip: impl Read + Seek, size: u64) -> io::Result<String> {
    let files = entries(zip, size)?.into_iter().filter(|(name, _)| !name.ends_with(b"/"));
    Ok(of_entries(files.collect()))
}

/// The name of each entry, and the digest of its content.
fn entries(zip: impl Read + Seek, size: u64) -> io::Result<Vec<(Vec<u8>, Digest)>> {
    let mut allowance = expansion_limit(size);
    let mut entries = Vec::new();
    walk_zip(zip, Names::Unique, |ZipEntry { name, content, .. }| {
        if name.contains(&b'\n') {
            return Err(io::Error::other("a name in the zip holds a line break"));
        }
        let mut hasher = Hasher::default();
        let mut limited = BufReader::with_capacity(256 << 10, content.take(allowance + 1));
        allowance = allowance
            .checked_sub(io::copy(&mut limited, &mut hasher)?)
            .ok_or_else(|| io::Error::other("the zip expands beyond the limit"))?;
        entries.push((name, hasher.finish()));
        Ok(())
    })?;
    Ok(entries)
}

/// Hashes the `DIGEST  NAME` lines of all entries, sorted by name.
pub fn of_entries(mut entries: Vec<(Vec<u8>, Digest)>) -> String {
    entries.sort();
    let mut summary = Hasher::default();
    for (name, digest) in entries {
        summary.update(&[format!("{digest}  ").as_bytes(), &name, b"\n"].concat());
    }
    format!("h1:{}", BASE64_STANDARD.encode(summary.finish().as_bytes()))
}

#[cfg(test)]
mod tests {
    use std::io::{Cursor, Write};

    use super::*;

    fn hash(entries: &[(&str, &str)]) -> String {
        let mut zip = zip::ZipWriter::new(Cursor::new(Vec::new()));
        for (name, content) in entries {
            zip.start_file(*name, zip::write::SimpleFileOptions::default()).unwrap();
            zip.write_all(content.as_bytes()).unwrap();
        }
        of_zip(zip.finish().unwrap(), 0).unwrap()
    }

    #[test]
    fn agrees_with_terraform() {
        let mut entries = vec![("terraform-provider-demo_v1.0.0", "#!/bin/sh\n"), ("LICENSE", "x")];
        assert_eq!(hash(&entries), "h1:B4FK64jOBxa65Y8dZ5KLT1/MgecOTtgsAhu/sTxqlK4=");
        entries.push(("docs/a.md", "a"));
        assert_eq!(hash(&entries), "h1:nWGj5PpWeFpe0onvOCybwl3q5NEJSQEgzXUeyVyL8t4=");
        entries.push(("docs/", ""));
        assert_eq!(hash(&entries), "h1:XP/5rTAgnUDwt5owmewNdGxestTRNf36gEwIfdqW4KQ=");
    }
}
