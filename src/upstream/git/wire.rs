//! The parts of git's wire format that the mirror reads itself: lists of refs, and what a client
//! asks for. git makes and checks every pack. Nothing here does any I/O.

use std::collections::BTreeMap;

use http::HeaderName;
use serde::{Deserialize, Serialize};

use crate::base::revision::{BRANCHES, is_branch_or_tag, is_object_id, is_other_ref};
use crate::base::{Error, Result, TextMap};

pub const PROTOCOL: HeaderName = HeaderName::from_static("git-protocol");
pub const MAX_REFS: usize = 100_000;
pub const FLUSH: &str = "0000";

/// `text` as one packet. It must be shorter than 64 KiB.
pub fn packet(text: &str) -> String {
    format!("{:04x}{text}", text.len() + 4)
}

/// What comes before the refs in protocol 0 over HTTP.
pub fn heading() -> String {
    packet("# service=git-upload-pack\n") + FLUSH
}

/// The packets in `bytes`, each without its line end. Flushes and delimiters are empty. `None` if
/// these are no packets, or do not end in a flush, which shows that none is missing.
pub fn packets(mut bytes: &[u8]) -> Option<Vec<&[u8]>> {
    let mut found = Vec::new();
    while let Some((length, _)) = bytes.split_first_chunk::<4>() {
        let length = usize::from_str_radix(std::str::from_utf8(length).ok()?, 16).ok()?;
        let (whole, rest) = bytes.split_at_checked(length.max(4))?;
        let text = whole.get(4..)?;
        found.push(text.strip_suffix(b"\n").unwrap_or(text));
        bytes = rest;
    }
    let is_whole = found.last().is_some_and(|last| last.is_empty() || last.starts_with(b"ERR "));
    (bytes.is_empty() && is_whole).then_some(found)
}

/// A repository's branches and tags, as its host lists them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Refs {
    /// The default branch by its full name, or the commit if HEAD is on no branch.
    pub head: Option<String>,
    /// Object ids by full name.
    pub ids: TextMap,
    /// The commit of each annotated tag, by the tag's id.
    #[serde(skip)]
    pub peeled: TextMap,
    /// The ids of the [other refs](is_other_ref), by full name.
    #[serde(skip)]
    pub others: TextMap,
}

/// The first answer of a host over HTTP.
pub enum RefDiscovery {
    /// The host speaks protocol 2. The text is the request that makes it list its refs.
    Capabilities(String),
    Refs(Refs),
    /// The host speaks "dumb" HTTP, so HEAD is a file that has to be requested separately.
    RefsWithoutHead(Refs),
}

fn not_git(body: &[u8]) -> Error {
    if body.trim_ascii_start().starts_with(b"<") {
        return Error::upstream("an HTML or XML page where a list of git refs belongs");
    }
    Error::upstream("not a list of git refs, or one that is cut short")
}

pub fn read_ref_discovery(body: &[u8]) -> Result<RefDiscovery> {
    let Some(packets) = packets(body) else {
        let refs = Refs::of_lines(body.split(|&byte| byte == b'\n'))?;
        let is_list = !refs.ids.is_empty() && body.ends_with(b"\n");
        return is_list.then_some(RefDiscovery::RefsWithoutHead(refs)).ok_or_else(|| not_git(body));
    };
    if !packets.contains(&&b"version 2"[..]) {
        return Refs::of_lines(packets).map(RefDiscovery::Refs);
    }
    let has_sha256 = packets.contains(&&b"object-format=sha256"[..]);
    let format = if has_sha256 { packet("object-format=sha256\n") } else { String::new() };
    let arguments =
        ["symrefs", "peel", "ref-prefix HEAD", "ref-prefix refs/heads/", "ref-prefix refs/tags/"];
    let arguments: String = arguments.iter().map(|line| packet(&format!("{line}\n"))).collect();
    Ok(RefDiscovery::Capabilities(format!(
        "{}{format}0001{arguments}{FLUSH}",
        packet("command=ls-refs\n")
    )))
}

/// Reads the answer to the request in [`RefDiscovery::Capabilities`].
pub fn read_refs(body: &[u8]) -> Result<Refs> {
    Refs::of_lines(packets(body).ok_or_else(|| not_git(body))?)
}

impl Refs {
    /// Reads lines of `ID NAME`, as every version of the protocol and `git ls-remote` give them.
    /// Refs of no known kind, or whose names git would refuse, are left out.
    pub fn of_lines<'a>(lines: impl IntoIterator<Item = &'a [u8]>) -> Result<Refs> {
        let (mut ids, mut peeled) = (BTreeMap::new(), BTreeMap::new());
        let mut others = Vec::new();
        let (mut branch, mut head) = (None, None);
        for line in lines.into_iter().filter_map(|line| std::str::from_utf8(line).ok()) {
            if let Some(said) = line.strip_prefix("ERR ") {
                return Err(Error::upstream(format!("the git host said: {said}")));
            }
            let mut words = line.split([' ', '\t', '\0']);
            let (Some(first), Some(second)) = (words.next(), words.next()) else { continue };
            let (tag, commit) = match (first, second) {
                ("ref:", target) if line.ends_with("\tHEAD") => {
                    branch = Some(target);
                    continue;
                }
                (id, "HEAD") if is_object_id(id) => {
                    let prefixes = ["symref-target:", "symref=HEAD:"];
                    let target = |word: &'a str| prefixes.iter().find_map(|p| word.strip_prefix(p));
                    (head, branch) = (Some(id), words.find_map(target).or(branch));
                    continue;
                }
                (id, name) if is_object_id(id) && is_branch_or_tag(name) => {
                    ids.insert(name, id);
                    (name, words.find_map(|word| word.strip_prefix("peeled:")))
                }
                (id, name) if is_object_id(id) && is_other_ref(name) => {
                    others.extend((others.len() < MAX_REFS).then_some((name, id)));
                    continue;
                }
                (id, name) => (name.trim_end_matches("^{}"), Some(id)),
            };
            peeled.extend(ids.get(tag).copied().zip(commit.filter(|id| is_object_id(id))));
            if ids.len().max(peeled.len()) > MAX_REFS {
                let problem = format!("it has more than {MAX_REFS} branches and tags");
                return Err(Error::upstream(problem));
            }
        }
        let (ids, peeled) = (TextMap::from_iter(ids), TextMap::from_iter(peeled));
        let mut refs = Refs { head: None, ids, peeled, others: others.into_iter().collect() };
        refs.set_head(branch.filter(|name| refs.ids.contains_key(name)).or(head));
        Ok(refs)
    }

    /// Takes a branch that is listed, or an object id, and ignores anything else.
    pub fn set_head(&mut self, head: Option<&str>) {
        let is_branch = |name: &str| name.starts_with(BRANCHES) && self.ids.contains_key(name);
        self.head = head.filter(|head| is_branch(head) || is_object_id(head)).map(str::to_owned);
    }

    /// Every object that a ref stands for.
    pub fn objects(&self) -> impl Iterator<Item = &str> {
        self.ids.values().chain(self.head.as_deref().filter(|head| is_object_id(head)))
    }
}

/// What a client has sent to `git-upload-pack`.
pub struct ParsedRpc {
    /// The objects that the client wants. With none, it asks for refs.
    pub wants: Vec<String>,
    /// The name prefixes of the refs that the client asks for. A single ref is here in full.
    pub prefixes: Vec<String>,
    /// The request without the client's agent and session id, for use as a cache key.
    pub canonical: Vec<u8>,
}

pub fn read_rpc(body: &[u8]) -> Result<ParsedRpc> {
    // In protocol 0 the last request ends in `done`, with no flush after it.
    let flushed = [body, FLUSH.as_bytes()].concat();
    let packets =
        packets(&flushed).ok_or_else(|| Error::malformed("the body is no git request"))?;
    let mut parsed = ParsedRpc { wants: Vec::new(), prefixes: Vec::new(), canonical: Vec::new() };
    for line in packets.iter().map(|line| String::from_utf8_lossy(line)) {
        if let Some(command) =
            line.strip_prefix("command=").filter(|c| !["ls-refs", "fetch"].contains(c))
        {
            return Err(Error::malformed(format!("the mirror has no git command `{command}`")));
        }
        if let Some(id) = line.strip_prefix("want ").and_then(|rest| rest.split(' ').next()) {
            let id = Some(id.to_ascii_lowercase()).filter(|id| is_object_id(id));
            parsed.wants.push(id.ok_or_else(|| Error::malformed("a `want` names no object id"))?);
        }
        parsed.prefixes.extend(line.strip_prefix("ref-prefix ").map(str::to_owned));
        let is_name = |word: &&str| word.starts_with("agent=") || word.starts_with("session-id=");
        let words: Vec<&str> = line.split(' ').filter(|word| !is_name(word)).collect();
        let normal = format!("{} {}\n", line.is_empty(), words.join(" ").escape_debug());
        parsed.canonical.extend(normal.bytes());
    }
    Ok(parsed)
}

#[cfg(test)]
mod tests {
    use super::*;

    const A: &str = "aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa";

    fn framed(lines: &[&str]) -> Vec<u8> {
        let packets: String = lines.iter().map(|line| packet(&line.replace("ID", A))).collect();
        (packets + FLUSH).into_bytes()
    }

    #[test]
    fn every_protocol_lists_the_same_refs() {
        let rest = [
            "ID refs/heads/main\n",
            "ID refs/pull/1/head\n",
            "ID refs/tags/v1^{}\n",
            "ID refs/tags/a..b\n",
        ];
        let old =
            framed(&[&["ID HEAD\0ofs-delta symref=HEAD:refs/heads/main\n"], &rest[..]].concat());
        let new = framed(&[&["ID HEAD symref-target:refs/heads/main\n"], &rest[..]].concat());
        let printed = format!(
            "ref: refs/heads/main\tHEAD\n{A}\tHEAD\n{A}\trefs/heads/main\n{A}\trefs/pull/1/head\n"
        );
        let expected = Refs {
            head: Some("refs/heads/main".to_owned()),
            ids: TextMap::from_iter([("refs/heads/main", A)]),
            others: TextMap::from_iter([("refs/pull/1/head", A)]),
            ..Refs::default()
        };
        assert!(
            matches!(read_ref_discovery(&old), Ok(RefDiscovery::Refs(refs)) if refs == expected)
        );
        assert_eq!(read_refs(&new).unwrap(), expected);
        assert_eq!(Refs::of_lines(printed.lines().map(str::as_bytes)).unwrap(), expected);
    }

    #[test]
    fn a_list_that_is_cut_short_is_no_list() {
        let whole = framed(&["ID refs/heads/a\n", "ID refs/heads/b\n"]);
        for length in 0..whole.len() {
            assert!(read_refs(&whole[..length]).is_err(), "{length}");
            assert!(read_ref_discovery(&whole[..length]).is_err(), "{length}");
        }
    }

    #[test]
    fn clients_that_ask_alike_differ_only_in_name() {
        let parse = |agent: &str, depth: &str| {
            read_rpc(&framed(&["command=fetch", agent, depth, "want ID\n", "done\n"])).unwrap()
        };
        let first = parse("agent=git/2.39", "deepen 1");
        assert_eq!(first.wants, [A]);
        assert_eq!(first.canonical, parse("agent=x", "deepen 1").canonical);
        assert_ne!(first.canonical, parse("agent=x", "deepen 2").canonical);
        assert!(read_rpc(&framed(&["want --all"])).is_err());
    }
}
