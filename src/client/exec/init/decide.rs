//! Which providers can be put in place without changing what `init` makes of the lock file.
//!
//! A tool leaves the entry of a provider that it finds installed as it is. For one that it installs
//! itself, it adds the files' `h1:` hash and every hash that the registry vouches for, and sets the
//! entry's constraints. It writes the file only if a version or a hash has changed.

use std::collections::BTreeSet;

use super::routes::Protocol;

/// How a provider's files stand to its entry in the lock file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fit {
    /// Installing it would add nothing to the entry.
    Locked,
    /// Installing it would add the `h1:` hash of its files, and nothing else.
    LacksH1,
    /// Only the tool can tell.
    Unknown,
}

/// What a provider's hashes are, and how the tool comes by them.
pub struct Hashes<'a> {
    pub locked: &'a [String],
    pub zh: &'a str,
    /// Of the files. Until they are unpacked it is not known, and the best case is assumed.
    pub h1: Option<&'a str>,
    /// The zip has entries for folders, which give it another `h1:` hash than its files have.
    pub has_folders: bool,
    /// What the tool would take from the registry's answer, for this platform and the others.
    pub vouched: &'a BTreeSet<String>,
    pub protocol: Protocol,
    pub is_opentofu: bool,
}

pub fn fit(hashes: &Hashes<'_>, is_read_only: bool) -> Fit {
    let Hashes { locked, zh, h1, has_folders, vouched, protocol, is_opentofu } = *hashes;
    let is_locked = |hash: &str| locked.iter().any(|own| own == hash);
    let (has_zh, has_h1) = (is_locked(zh), h1.is_none_or(is_locked));
    let is_accepted = has_zh || (has_h1 && !has_folders);
    // A tool drops the hashes of a kind that it does not know.
    let are_all_known =
        locked.iter().all(|hash| hash.starts_with("h1:") || hash.starts_with("zh:"));
    let adds_no_other = are_all_known
        && match protocol {
            Protocol::Registry => {
                has_zh && vouched.iter().all(|hash| is_locked(hash) || is_own(hash, h1))
            }
            Protocol::NetworkMirror { trusts_all } => {
                !is_opentofu || (has_zh && !has_folders && !trusts_all)
            }
        };
    if is_accepted && has_h1 && (is_read_only || adds_no_other) {
        Fit::Locked
    } else if is_accepted && adds_no_other && !is_read_only {
        Fit::LacksH1
    } else {
        Fit::Unknown
    }
}

fn is_own(hash: &str, h1: Option<&str>) -> bool {
    h1.map_or(hash.starts_with("h1:"), |own| own == hash)
}

/// A provider that the project needs in its locked version, and that is not installed yet.
#[derive(Clone, Copy)]
pub struct Case {
    pub fit: Fit,
    /// The entry's constraints are those of the configuration.
    pub is_current: bool,
}

pub struct Circumstances {
    pub is_read_only: bool,
    /// Every module has been read, so all constraints are known.
    pub is_complete: bool,
    /// The tool will add or drop an entry.
    pub changes_entries: bool,
    /// Hashes may be added: the file is as a tool wrote it, and the tool is for this platform.
    pub may_edit: bool,
}

/// Says for each case whether to put it in place, and so to add its hash if that is lacking.
pub fn choose(cases: &[Case], around: &Circumstances) -> Vec<bool> {
    let may_be_written = around.changes_entries || cases.iter().any(|case| case.fit != Fit::Locked);
    // Once a hash is added here, the tool may see no reason to write the file, and so would not
    // bring outdated constraints up to date as it otherwise does.
    let may_edit = around.may_edit && cases.iter().all(|case| case.is_current);
    let is_placed = |case: &Case| match case.fit {
        Fit::Locked if around.is_read_only => true,
        Fit::Locked => around.is_complete && (case.is_current || !may_be_written),
        Fit::LacksH1 => around.is_complete && may_edit,
        Fit::Unknown => false,
    };
    cases.iter().map(is_placed).collect()
}

#[cfg(test)]
mod tests {
    use super::Fit::{LacksH1, Locked, Unknown};
    use super::*;

    #[test]
    fn a_provider_fits_only_if_the_tool_would_add_no_other_hash() {
        let [registry, mirror] =
            [Protocol::Registry, Protocol::NetworkMirror { trusts_all: false }];
        for (locked, protocol, is_opentofu, has_folders, writable, read_only) in [
            ("h1:own zh:own zh:mac", registry, false, true, Locked, Locked),
            ("h1:mac zh:own zh:mac", registry, false, false, LacksH1, Unknown),
            ("h1:own zh:own", registry, false, false, Unknown, Locked),
            ("h1:mac zh:mac", registry, false, false, Unknown, Unknown),
            ("h1:own h9:new zh:own zh:mac", registry, false, false, Unknown, Locked),
            ("h1:own", mirror, false, false, Locked, Locked),
            ("h1:own", mirror, false, true, Unknown, Unknown),
            ("h1:own", mirror, true, false, Unknown, Locked),
            ("h1:mac", mirror, false, false, Unknown, Unknown),
            ("zh:own", mirror, true, false, LacksH1, Unknown),
        ] {
            let hashes = Hashes {
                locked: &Vec::from_iter(locked.split(' ').map(str::to_owned)),
                zh: "zh:own",
                h1: Some("h1:own"),
                vouched: &["zh:own", "zh:mac"].map(str::to_owned).into(),
                has_folders,
                protocol,
                is_opentofu,
            };
            let actual = [false, true].map(|is_read_only| fit(&hashes, is_read_only));
            assert_eq!(actual, [writable, read_only], "{locked}");
        }
    }

    #[test]
    fn outdated_constraints_matter_only_if_the_file_is_written() {
        let chosen = |cases: &[(Fit, bool)], changes_entries| {
            let cases =
                Vec::from_iter(cases.iter().map(|&(fit, is_current)| Case { fit, is_current }));
            let around = Circumstances {
                is_read_only: false,
                is_complete: true,
                changes_entries,
                may_edit: true,
            };
            choose(&cases, &around)
        };
        assert_eq!(chosen(&[(Locked, false), (Locked, true)], false), [true, true]);
        assert_eq!(chosen(&[(Locked, false), (Locked, true)], true), [false, true]);
        assert_eq!(chosen(&[(Locked, false), (LacksH1, true)], false), [false, false]);
        assert_eq!(chosen(&[(Unknown, true), (LacksH1, true)], true), [false, true]);
    }
}
