//! Decides when a command may use its user's own credentials. Nothing here does any I/O.
//!
//! Version lists, files and repositories follow the same rules. The mirror first tries by itself,
//! and what that brings is *shared*. Only a failure can lead to the user's set-up, and what that
//! brings is *personal*: it is stored apart, and a server never hands it out.

use super::package::Package;
use crate::base::{Code, Error};
use crate::config::{Context, Role};

/// Why the mirror could not get something by itself.
#[derive(Clone, Copy, Debug)]
pub enum SharedFailure {
    /// A parent's policy refuses it.
    Denied,
    /// The mirror itself has stopped it, for example by the egress guard or by verification.
    Blocked,
    NeedsCredential,
    /// Upstream does not have it. With `is_restricted`, the name must not be looked for elsewhere.
    Absent {
        is_restricted: bool,
    },
    /// Upstream has failed in a way that may pass.
    Outage,
    /// Upstream has failed in a way that will last.
    Rejected,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fallback {
    /// The failure stands.
    Fail,
    /// The personal copy in the store answers, and the user's set-up is not tried.
    UseHeld,
    AskAsUser,
    /// The user's set-up is tried only if it may reach upstream by another route, such as ssh.
    AskByOtherRoute,
}

impl SharedFailure {
    pub fn of(error: &Error) -> SharedFailure {
        match error.code {
            code if code.is_policy() => SharedFailure::Denied,
            _ if error.needs_credential => SharedFailure::NeedsCredential,
            Code::Upstream | Code::Timeout if error.transient => SharedFailure::Outage,
            Code::Upstream | Code::Timeout => SharedFailure::Rejected,
            // A file is missing from a package that this upstream owns.
            Code::NotFound => SharedFailure::Absent { is_restricted: true },
            _ => SharedFailure::Blocked,
        }
    }

    /// The absence of a whole package. Its name is restricted if an `owns` covers it, here or at a
    /// parent (`is_reserved`), or if a later upstream has yet to be asked.
    pub fn absent(context: &Context, package: &Package, is_reserved: bool) -> SharedFailure {
        let upstreams = context.upstreams(package.name.kind.ecosystem());
        let last = upstreams.iter().rfind(|upstream| !package.name.at(upstream).is_empty());
        let is_last = last.is_some_and(|last| last.index == package.upstream.index);
        SharedFailure::Absent { is_restricted: is_reserved || package.is_reserved() || !is_last }
    }

    /// `bypasses_upstream` says that the user's set-up leads to another server than the operator
    /// has chosen, as it does past a parent.
    pub fn fallback(self, bypasses_upstream: bool, has_personal_copy: bool) -> Fallback {
        let without_asking = if has_personal_copy { Fallback::UseHeld } else { Fallback::Fail };
        match self {
            Self::Denied => Fallback::Fail,
            Self::Blocked => without_asking,
            Self::NeedsCredential | Self::Absent { is_restricted: false } => Fallback::AskAsUser,
            _ if bypasses_upstream => without_asking,
            // An outage must not make a public package personal.
            Self::Outage if !has_personal_copy => Fallback::AskByOtherRoute,
            // Private registries answer strangers with 404, and with much else.
            Self::Absent { .. } | Self::Outage | Self::Rejected => Fallback::AskAsUser,
        }
    }
}

/// Whether a personal pin is used without trying `shared` first. Once the operator has given the
/// upstream a credential, the release is fetched again, so that a server can hand it out.
pub fn pin_counts(shared: &Package, is_offline: bool) -> bool {
    is_offline || (shared.upstream.credential.is_none() && shared.upstream.ssh.is_none())
}

/// Call this when the user's set-up has fetched what the upstream of `shared` could not.
pub fn warn_if_past_parent(shared: &Package) {
    if shared.upstream.role == Role::Parent {
        tracing::warn!(subject = %shared.name, "the parent cannot read this, so it is fetched past the parent, with your own set-up");
    }
}

/// One error that tells of both attempts.
pub fn both_failed(shared: &Error, own: &Error) -> Error {
    let code = if own.code == Code::Verification { own.code } else { shared.code };
    Error::new(code, format!("{shared}; with your own set-up: {own}"))
}

#[cfg(test)]
mod tests {
    use super::Fallback::*;
    use super::*;

    #[test]
    fn each_failure_has_its_fallback() {
        let of = |error: Error| SharedFailure::of(&error);
        let of_code = |code| of(Error::new(code, ""));
        let refusal = |code| {
            let mut error = Error::new(code, "");
            error.needs_credential = true;
            of(error)
        };
        // The columns: the same server without and with a personal copy, then past a parent.
        let table = [
            (refusal(Code::Denied), [Fail; 4]),
            (of_code(Code::TooYoung), [Fail; 4]),
            (of_code(Code::Egress), [Fail, UseHeld, Fail, UseHeld]),
            (of_code(Code::Verification), [Fail, UseHeld, Fail, UseHeld]),
            (of_code(Code::Store), [Fail, UseHeld, Fail, UseHeld]),
            (refusal(Code::Upstream), [AskAsUser; 4]),
            (SharedFailure::Absent { is_restricted: false }, [AskAsUser; 4]),
            (of_code(Code::NotFound), [AskAsUser, AskAsUser, Fail, UseHeld]),
            (of_code(Code::Upstream), [AskAsUser, AskAsUser, Fail, UseHeld]),
            (of(Error::timeout("")), [AskByOtherRoute, AskAsUser, Fail, UseHeld]),
        ];
        for (failure, expected) in table {
            let cases = [(false, false), (false, true), (true, false), (true, true)];
            let found = cases.map(|(bypasses, has_copy)| failure.fallback(bypasses, has_copy));
            assert_eq!(found, expected, "{failure:?}");
        }
    }
}
