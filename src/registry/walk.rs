//! A context's upstreams are asked in order for a package's name. This module decides, from one
//! upstream's answer, whether to ask the next upstream. Nothing here does any I/O.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    Present,
    Absent,
    /// A parent's policy refuses the name.
    Refused,
    Failed,
}

/// What the store and the configuration say about a package's name at one upstream.
#[derive(Clone, Copy, Debug, Default)]
pub struct UpstreamFacts {
    /// A release from this upstream is pinned.
    pub is_pinned: bool,
    /// The upstream's `owns` setting covers the name, so no later upstream may supply the package.
    pub is_reserved: bool,
    /// The upstream has `on_error: next`.
    pub next_on_error: bool,
}

impl UpstreamFacts {
    pub fn may_skip_on_error(self) -> bool {
        self.next_on_error && !self.is_reserved
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    /// This upstream supplies the package. A pin keeps that so even after a 404 or a failure.
    Own,
    /// Ask the next upstream.
    Continue,
    /// The walk ends with this upstream's absence or error.
    Stop,
}

pub fn next(presence: Presence, facts: UpstreamFacts) -> Next {
    match presence {
        Presence::Present => Next::Own,
        Presence::Refused => Next::Stop,
        // Private registries answer an expired token with 404. If that moved the walk on, a
        // public package could take the place of one that clients already rely on.
        Presence::Absent | Presence::Failed if facts.is_pinned => Next::Own,
        Presence::Absent if !facts.is_reserved => Next::Continue,
        Presence::Failed if facts.may_skip_on_error() => Next::Continue,
        Presence::Absent | Presence::Failed => Next::Stop,
    }
}

#[cfg(test)]
mod tests {
    use super::Next::*;
    use super::*;

    /// The step after a present, an absent, a refused and a failed answer.
    fn steps(is_pinned: bool, is_reserved: bool, next_on_error: bool) -> [Next; 4] {
        [Presence::Present, Presence::Absent, Presence::Refused, Presence::Failed]
            .map(|answer| next(answer, UpstreamFacts { is_pinned, is_reserved, next_on_error }))
    }

    #[test]
    fn only_an_absence_moves_on() {
        assert_eq!(steps(false, false, false), [Own, Continue, Stop, Stop]);
    }

    #[test]
    fn on_error_next_skips_a_failure_but_not_a_refusal() {
        assert_eq!(steps(false, false, true), [Own, Continue, Stop, Continue]);
    }

    #[test]
    fn a_reserved_or_pinned_name_never_moves_on() {
        for next_on_error in [false, true] {
            assert_eq!(steps(false, true, next_on_error), [Own, Stop, Stop, Stop]);
            assert_eq!(steps(true, false, next_on_error), [Own, Own, Stop, Own]);
        }
    }
}
