//! Decides whether a 404 means that there is no such thing. Nothing here does any I/O.
//!
//! An ingress without a backend, a firewall and a load balancer all answer 404 too. Taking that
//! for an absence would hand a private name to the next upstream, so doubt makes it a failure.

use http::HeaderMap;

use crate::base::json::Object;
use crate::base::secret::Link;
use crate::upstream::NO_ROUTE;

/// An upstream's word that a document does not exist.
pub struct Absence {
    /// How it said so.
    pub text: String,
    pub(super) sender: Sender,
    /// URLs of which a working registry answers at least one.
    pub(super) witnesses: Vec<Link>,
    /// Tells a witness's own answer from a gateway's.
    pub(super) is_genuine: fn(&Object) -> bool,
    /// The witnesses are asked even if the 404 is worded as the registry would word it.
    pub(super) needs_witness: bool,
}

impl Absence {
    pub(super) fn new(text: String, sender: Sender) -> Absence {
        Absence { text, sender, witnesses: Vec::new(), is_genuine: |_| true, needs_witness: false }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sender {
    /// Another plugmirror, which has checked its own upstream's answer.
    Mirror,
    /// The answer is worded as registries word it.
    Registry,
    /// It could be a registry that is a static site, or anything in front of one.
    Unknown,
}

/// Who sent a 404. `None` means that it surely is no absence.
pub fn sender(
    headers: &HeaderMap,
    body: &Object,
    is_from_parent: bool,
    is_from_a_mirror: bool,
) -> Option<Sender> {
    // Amazon's firewall blocks regions with a 404.
    if headers.contains_key("x-amzn-waf-reason") || headers.contains_key(NO_ROUTE) {
        return None;
    }
    match (is_from_parent, is_from_a_mirror) {
        (_, true) => Some(Sender::Mirror),
        (true, false) => None,
        _ if body.contains_key("error") || body.contains_key("errors") => Some(Sender::Registry),
        _ => Some(Sender::Unknown),
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Absent,
    /// It is an absence if the registry still answers for something else, where there is anything
    /// to ask it for.
    AskWitness,
    Failure,
}

/// `existed` says that the document was there when upstream last answered.
pub fn judge(sender: Sender, existed: bool) -> Verdict {
    match (sender, existed) {
        (Sender::Mirror, _) | (Sender::Registry, false) => Verdict::Absent,
        (Sender::Registry, true) | (Sender::Unknown, false) => Verdict::AskWitness,
        (Sender::Unknown, true) => Verdict::Failure,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::json;

    fn sent(
        header: Option<&'static str>,
        body: &str,
        parent: bool,
        mirror: bool,
    ) -> Option<Sender> {
        let header = header.map(|name| (name.parse().unwrap(), "1".parse().unwrap()));
        let body = json::parse(body.as_bytes()).unwrap_or_default();
        sender(&header.into_iter().collect(), &body, parent, mirror)
    }

    #[test]
    fn a_parent_speaks_only_with_its_own_marks() {
        assert_eq!(sent(None, "", true, true), Some(Sender::Mirror));
        assert_eq!(sent(None, r#"{"error": "not_found"}"#, true, false), None);
        assert_eq!(sent(Some("plugmirror-no-route"), "", true, true), None);
    }

    #[test]
    fn a_registry_is_known_by_its_wording() {
        assert_eq!(
            sent(None, r#"{"errors": ["Not Found"]}"#, false, false),
            Some(Sender::Registry)
        );
        for other in ["<html>", "default backend - 404", r#"{"message": "no Route matched"}"#] {
            assert_eq!(sent(None, other, false, false), Some(Sender::Unknown));
        }
        assert_eq!(sent(Some("x-amzn-waf-reason"), r#"{"error": 1}"#, false, false), None);
    }

    #[test]
    fn losing_a_document_takes_more_proof_than_never_having_had_it() {
        let verdicts = |sender| [false, true].map(|existed| judge(sender, existed));
        assert_eq!(verdicts(Sender::Mirror), [Verdict::Absent, Verdict::Absent]);
        assert_eq!(verdicts(Sender::Registry), [Verdict::Absent, Verdict::AskWitness]);
        assert_eq!(verdicts(Sender::Unknown), [Verdict::AskWitness, Verdict::Failure]);
    }
}
