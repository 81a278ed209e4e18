//! Decides which providers can be linked into a project without changing the lock file that `init`
//! ends up writing.
//!
//! A tool does not touch the lock entry of a provider that it finds installed. When it installs a
//! provider itself, it adds the files' `h1:` hash and every hash that the registry vouches for, and
//! updates the entry's constraints. It writes the file only if a version or a hash has changed.

use std::collections::BTreeSet;

use super::routes::InstallMethod;

/// What the tool would add to a provider's lock entry if it installed the provider itself.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LockMatch {
    /// Nothing: the entry is complete.
    Complete,
    /// Only the `h1:` hash of the provider's files.
    LacksH1,
    /// Possibly other hashes, or the tool may reject the provider. Only the tool can tell.
    Unknown,
}

/// A provider's hashes. `zh:` is the digest of its zip, and `h1:` a hash of the unpacked files.
pub struct Hashes<'a> {
    pub locked: &'a [String],
    pub zh: &'a str,
    /// `None` until the zip is unpacked, in which case the hash is assumed to be locked.
    pub h1: Option<&'a str>,
    /// The zip has entries for folders, which give it another `h1:` hash than its files have.
    pub has_folders: bool,
    /// The hashes that the tool would lock from the registry's response, for all platforms.
    pub vouched: &'a BTreeSet<String>,
    pub method: InstallMethod,
    pub is_opentofu: bool,
}

pub fn lock_match(hashes: &Hashes<'_>, is_read_only: bool) -> LockMatch {
    let Hashes { locked, zh, h1, has_folders, vouched, method, is_opentofu } = *hashes;
    let is_locked = |hash: &str| locked.iter().any(|known| known == hash);
    let is_own_h1 = |hash: &str| h1.map_or(hash.starts_with("h1:"), |h1| h1 == hash);
    let has_zh = is_locked(zh);
    let has_h1 = h1.is_none_or(is_locked);
    let is_accepted = has_zh || (has_h1 && !has_folders);
    // A tool drops hashes of a scheme that it does not know.
    let are_all_known =
        locked.iter().all(|hash| hash.starts_with("h1:") || hash.starts_with("zh:"));
    let adds_no_other = are_all_known
        && match method {
            InstallMethod::Registry => {
                has_zh && vouched.iter().all(|hash| is_locked(hash) || is_own_h1(hash))
            }
            InstallMethod::NetworkMirror { trusts_all } => {
                !is_opentofu || (has_zh && !has_folders && !trusts_all)
            }
        };
    if is_accepted && has_h1 && (is_read_only || adds_no_other) {
        LockMatch::Complete
    } else if is_accepted && adds_no_other && !is_read_only {
        LockMatch::LacksH1
    } else {
        LockMatch::Unknown
    }
}

/// A provider that the project needs in its locked version, and that is not installed yet.
#[derive(Clone, Copy)]
pub struct LockedProvider {
    pub lock_match: LockMatch,
    /// The constraints in the lock entry match the configuration's.
    pub is_current: bool,
}

/// The facts about the whole lock file that [`choose`] depends on.
pub struct LockFileState {
    pub is_read_only: bool,
    /// Every module has been read, so all constraints are known.
    pub is_complete: bool,
    /// The tool will add or drop an entry.
    pub changes_entries: bool,
    /// The mirror may add hashes: the file is exactly as a tool wrote it, and the tool is built for
    /// this machine's platform.
    pub may_edit: bool,
}

/// Returns, for each provider, whether to link it. A linked provider that lacks its `h1:` hash also
/// has that hash added to the lock file.
pub fn choose(providers: &[LockedProvider], state: &LockFileState) -> Vec<bool> {
    let may_be_written = state.changes_entries
        || providers.iter().any(|provider| provider.lock_match != LockMatch::Complete);
    // If the mirror adds a hash, the tool may see no reason to rewrite the file, and would then not
    // update outdated constraints as it normally does.
    let may_edit = state.may_edit && providers.iter().all(|provider| provider.is_current);
    let is_linked = |provider: &LockedProvider| match provider.lock_match {
        LockMatch::Complete if state.is_read_only => true,
        LockMatch::Complete => state.is_complete && (provider.is_current || !may_be_written),
        LockMatch::LacksH1 => state.is_complete && may_edit,
        LockMatch::Unknown => false,
    };
    providers.iter().map(is_linked).collect()
}

#[cfg(test)]
mod tests {
    use super::LockMatch::{Complete, LacksH1, Unknown};
    use super::*;

    #[test]
    fn a_provider_matches_only_if_the_tool_would_add_no_other_hash() {
        let [registry, mirror] =
            [InstallMethod::Registry, InstallMethod::NetworkMirror { trusts_all: false }];
        for (locked, method, is_opentofu, has_folders, writable, read_only) in [
            ("h1:own zh:own zh:mac", registry, false, true, Complete, Complete),
            ("h1:mac zh:own zh:mac", registry, false, false, LacksH1, Unknown),
            ("h1:own zh:own", registry, false, false, Unknown, Complete),
            ("h1:mac zh:mac", registry, false, false, Unknown, Unknown),
            ("h1:own h9:new zh:own zh:mac", registry, false, false, Unknown, Complete),
            ("h1:own", mirror, false, false, Complete, Complete),
            ("h1:own", mirror, false, true, Unknown, Unknown),
            ("h1:own", mirror, true, false, Unknown, Complete),
            ("h1:mac", mirror, false, false, Unknown, Unknown),
            ("zh:own", mirror, true, false, LacksH1, Unknown),
        ] {
            let hashes = Hashes {
                locked: &Vec::from_iter(locked.split(' ').map(str::to_owned)),
                zh: "zh:own",
                h1: Some("h1:own"),
                vouched: &["zh:own", "zh:mac"].map(str::to_owned).into(),
                has_folders,
                method,
                is_opentofu,
            };
            let actual = [false, true].map(|is_read_only| lock_match(&hashes, is_read_only));
            assert_eq!(actual, [writable, read_only], "{locked}");
        }
    }

    #[test]
    fn outdated_constraints_matter_only_if_the_file_is_written() {
        let chosen = |providers: &[(LockMatch, bool)], changes_entries| {
            let provider =
                |&(lock_match, is_current): &_| LockedProvider { lock_match, is_current };
            let providers = Vec::from_iter(providers.iter().map(provider));
            let state = LockFileState {
                is_read_only: false,
                is_complete: true,
                changes_entries,
                may_edit: true,
            };
            choose(&providers, &state)
        };
        assert_eq!(chosen(&[(Complete, false), (Complete, true)], false), [true, true]);
        assert_eq!(chosen(&[(Complete, false), (Complete, true)], true), [false, true]);
        assert_eq!(chosen(&[(Complete, false), (LacksH1, true)], false), [false, false]);
        assert_eq!(chosen(&[(Unknown, true), (LacksH1, true)], true), [false, true]);
    }
}
