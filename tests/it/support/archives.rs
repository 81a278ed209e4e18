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

/// A zip of one program, as Go writes one: compressed, and with the sizes after the data.
pub fn deflated_zip(name: &str, content: &[u8]) -> Bytes {
    let mut zip = zip::ZipWriter::new_stream(Vec::new());
    let options = zip::write::SimpleFileOptions::default().compression_level(Some(2));
    zip.start_file(name, options.unix_permissions(0o755)).unwrap();
    zip.write_all(content).unwrap();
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

/// A tar's files, in order.
pub fn untar(bytes: &[u8]) -> Vec<(String, Vec<u8>)> {
    let mut tar = tar::Archive::new(bytes);
    let entries = tar.entries().unwrap().map(Result::unwrap);
    let entries = entries.filter(|entry| !entry.header().entry_type().is_dir());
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

/// An entry of an archive, as odd as a test likes.
#[derive(Clone, Debug)]
pub struct Item {
    pub name: Vec<u8>,
    pub kind: tar::EntryType,
    pub mode: u32,
    /// For a link, its target.
    pub content: Vec<u8>,
}

impl Item {
    pub fn new(kind: tar::EntryType, name: impl AsRef<[u8]>, mode: u32, content: &str) -> Item {
        Item { name: name.as_ref().to_vec(), kind, mode, content: content.into() }
    }

    pub fn file(name: impl AsRef<[u8]>, mode: u32, content: &str) -> Item {
        Item::new(tar::EntryType::Regular, name, mode, content)
    }
}

/// Long names go in a GNU entry, or with `is_pax` in a POSIX one.
pub fn tar_of(items: &[Item], is_pax: bool) -> Vec<u8> {
    let mut tar = tar::Builder::new(Vec::new());
    let append = |tar: &mut tar::Builder<Vec<u8>>, item: &Item| {
        let mut header = if is_pax { tar::Header::new_ustar() } else { tar::Header::new_gnu() };
        let is_link = item.kind.is_symlink() || item.kind.is_hard_link();
        let (content, target) =
            if is_link { (&[][..], &item.content[..]) } else { (&item.content[..], &[][..]) };
        let (name, fields) = (&item.name[..item.name.len().min(100)], header.as_old_mut());
        fields.name[..name.len()].copy_from_slice(name);
        fields.linkname[..target.len()].copy_from_slice(target);
        header.set_entry_type(item.kind);
        header.set_mode(item.mode);
        header.set_size(content.len() as u64);
        header.set_cksum();
        tar.append(&header, content).unwrap();
    };
    for item in items {
        if item.name.len() > 100 && is_pax {
            tar.append_pax_extensions([("path", &item.name[..])]).unwrap();
        } else if item.name.len() > 100 {
            let long = Item::new(tar::EntryType::GNULongName, "././@LongLink", 0o644, "");
            append(&mut tar, &Item { content: [&item.name[..], b"\0"].concat(), ..long });
        }
        append(&mut tar, item);
    }
    tar.into_inner().unwrap()
}

/// A zip as the system with this number makes it: 3 is Unix, and 0 is Windows. The zip crate would
/// tidy the names and modes.
pub fn zip_of(items: &[Item], system: u8) -> Vec<u8> {
    let (mut zip, mut directory) = (Vec::new(), Vec::new());
    let two = |number: usize| (number as u16).to_le_bytes();
    let four = |number: usize| (number as u32).to_le_bytes();
    for Item { name, kind, mode, content } in items {
        let mut crc = flate2::Crc::new();
        crc.update(content);
        let size = four(content.len());
        // Version 2.0, no flags, stored, on 1980-01-01, and after the name no extra field.
        let start = [20, 0, 0, 0, 0, 0, 0, 0, 0x21, 0];
        let facts = [&start[..], &crc.sum().to_le_bytes(), &size, &size, &two(name.len()), &two(0)]
            .concat();
        let attributes = match (system, kind) {
            (0, tar::EntryType::Directory) => 0x10,
            (0, _) => u32::from(mode & 0o200 == 0),
            (_, tar::EntryType::Directory) => (0o040_000 | mode) << 16,
            (_, tar::EntryType::Symlink) => (0o120_000 | mode) << 16,
            _ => (0o100_000 | mode) << 16,
        };
        let place = [&[0; 6][..], &attributes.to_le_bytes(), &four(zip.len())].concat();
        directory.extend([b"PK\x01\x02", &[20, system][..], &facts, &place, name].concat());
        zip.extend([b"PK\x03\x04", &facts[..], name, content].concat());
    }
    let counts = [two(0), two(0), two(items.len()), two(items.len())].concat();
    let end =
        [b"PK\x05\x06", &counts[..], &four(directory.len()), &four(zip.len()), &two(0)].concat();
    [zip, directory, end].concat()
}
