use std::collections::BTreeMap;
use std::io::{Cursor, Read, Write};

use bytes::Bytes;
use sha2::{Digest, Sha256};

pub fn sha256(bytes: impl AsRef<[u8]>) -> String {
    hex::encode(Sha256::digest(bytes))
}

/// Bytes that do not compress, the same for the same seed.
pub fn noise(seed: u64, size: usize) -> Vec<u8> {
    let mut block = vec![0; size.min(1_000_003)];
    fastrand::Rng::with_seed(seed).fill(&mut block);
    let mut bytes = block.repeat(size.div_ceil(block.len().max(1)));
    bytes.truncate(size);
    bytes
}

pub fn zip(files: &[(&str, &[u8])]) -> Bytes {
    let mut zip = zip::ZipWriter::new(Cursor::new(Vec::new()));
    let options =
        zip::write::SimpleFileOptions::default().compression_method(zip::CompressionMethod::Stored);
    for (name, content) in files {
        zip.start_file(
            *name,
            options.unix_permissions(if name.starts_with("terraform-provider") {
                0o755
            } else {
                0o644
            }),
        )
        .unwrap();
        zip.write_all(content).unwrap();
    }
    zip.finish().unwrap().into_inner().into()
}

/// Names go in unchecked, so that a test can make a bad archive.
pub fn tar(files: &[(&str, &[u8])]) -> Bytes {
    let mut tar = tar::Builder::new(Vec::new());
    for (name, content) in files {
        let mut header = tar::Header::new_gnu();
        header.set_size(content.len() as u64);
        header.set_mode(0o644);
        if name.len() < 100 {
            header.as_old_mut().name[..name.len()].copy_from_slice(name.as_bytes());
            header.set_cksum();
            tar.append(&header, *content).unwrap();
        } else {
            tar.append_data(&mut header, name, *content).unwrap();
        }
    }
    tar.into_inner().unwrap().into()
}

pub fn gzip(bytes: &[u8]) -> Bytes {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap().into()
}

pub fn gunzip(bytes: &[u8]) -> Vec<u8> {
    read(flate2::read::GzDecoder::new(bytes))
}

pub fn tar_gz(files: &[(&str, &[u8])]) -> Bytes {
    gzip(&tar(files))
}

fn read(mut source: impl Read) -> Vec<u8> {
    let mut bytes = Vec::new();
    source.read_to_end(&mut bytes).unwrap();
    bytes
}

/// A tar's entries, in order.
pub fn untar(bytes: &[u8]) -> Vec<(String, Vec<u8>)> {
    let mut tar = tar::Archive::new(bytes);
    let entries = tar.entries().unwrap().map(Result::unwrap);
    entries.map(|entry| (entry.path().unwrap().display().to_string(), read(entry))).collect()
}

/// The files of a zip or a `.tar.gz`.
pub fn unpack(archive: &[u8]) -> BTreeMap<String, Vec<u8>> {
    if !archive.starts_with(b"PK") {
        return untar(&gunzip(archive)).into_iter().collect();
    }
    let mut zip = zip::ZipArchive::new(Cursor::new(archive)).unwrap();
    let entry = |index| {
        let entry = zip.by_index(index).unwrap();
        (String::from_utf8_lossy(entry.name_raw()).into_owned(), read(entry))
    };
    (0..zip::ZipArchive::new(Cursor::new(archive)).unwrap().len()).map(entry).collect()
}
