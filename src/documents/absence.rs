//! Decides whether a 404 means that there is no such thing. Nothing here does any I/O.
//!
//! An ingress without a backend, a firewall and a load balancer all answer 404 too. Taking that
//! for an absence would hand a private name to the next upstream, so doubt makes it a failure.

use http::{HeaderMap, header};

use super::page::Page;
use crate::base::json::{self, Object};
use crate::upstream::{NO_ROUTE, Request};

/// An upstream's statement that a document does not exist.
pub struct Absence {
    /// How upstream said so, for messages.
    pub text: String,
    pub(super) sender: Sender,
    /// A parent has said that one of its upstreams `owns` the name.
    pub(super) is_reserved: bool,
    /// Requests of which a working upstream answers at least one.
    pub(super) witnesses: Vec<Request>,
    /// Tells a witness's own answer from a gateway's.
    pub(super) is_genuine: fn(&Page) -> bool,
    /// The witnesses are asked even if the 404 is worded as the registry would word it.
    pub(super) needs_witness: bool,
}

impl Absence {
    /// Whether the 404 could have come from anything that stands in front of the upstream.
    pub fn is_unmarked(&self) -> bool {
        self.sender == Sender::Unknown
    }

    pub(super) fn new(text: String, sender: Sender) -> Absence {
        let witnesses = Vec::new();
        let is_genuine = |_: &Page| true;
        Absence { text, sender, is_reserved: false, witnesses, is_genuine, needs_witness: false }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sender {
    /// Another plugmirror, which has checked its own upstream's answer.
    Mirror,
    /// The answer is worded as registries word it.
    Registry,
    /// The sender could be a registry that is a static site, or anything in front of a registry.
    Unknown,
}

pub fn is_worded_by_a_registry(body: &[u8]) -> bool {
    let body: Object = json::parse(body).unwrap_or_default();
    body.contains_key("error") || body.contains_key("errors")
}

/// git's own backend sends no body, but always this date. Hosting sites answer git in plain text,
/// and say what they could not find, except that Gitea has only two words.
pub fn is_worded_by_a_git_host(headers: &HeaderMap, body: &[u8]) -> bool {
    let text = String::from_utf8_lossy(body).trim().to_lowercase();
    let names_it = ["repository", "project"].iter().any(|word| text.contains(word));
    headers.get(header::EXPIRES).is_some_and(|date| date == "Fri, 01 Jan 1980 00:00:00 GMT")
        || (names_it && !text.starts_with(['<', '{']))
        || text == "not found."
}

/// Who sent a 404. `None` means that the 404 surely is no absence. `is_worded` says that its body
/// reads as the upstream itself would word it.
pub fn sender(
    headers: &HeaderMap,
    is_worded: bool,
    is_from_parent: bool,
    is_from_a_mirror: bool,
) -> Option<Sender> {
    // Amazon's firewall blocks regions with a 404.
    if headers.contains_key("x-amzn-waf-reason") || headers.contains_key(NO_ROUTE) {
        return None;
    }
    if is_from_a_mirror {
        return Some(Sender::Mirror);
    }
    (!is_from_parent).then_some(if is_worded { Sender::Registry } else { Sender::Unknown })
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ruling {
    Absent,
    /// The 404 is an absence if upstream still answers a witness, or if there is no witness to ask.
    AskWitness,
    Failure,
}

/// `existed` says that the document was there when upstream last answered.
pub fn judge(sender: Sender, existed: bool) -> Ruling {
    match (sender, existed) {
        (Sender::Mirror, _) | (Sender::Registry, false) => Ruling::Absent,
        (Sender::Registry, true) | (Sender::Unknown, false) => Ruling::AskWitness,
        (Sender::Unknown, true) => Ruling::Failure,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sent(header: Option<&str>, body: &str, parent: bool, mirror: bool) -> Option<Sender> {
        let header = header.map(|name| (name.parse().unwrap(), "1".parse().unwrap()));
        let is_worded = is_worded_by_a_registry(body.as_bytes());
        sender(&header.into_iter().collect(), is_worded, parent, mirror)
    }

    #[test]
    fn a_parents_404_counts_only_with_its_own_headers() {
        assert_eq!(sent(None, "", true, true), Some(Sender::Mirror));
        assert_eq!(sent(None, r#"{"error": "not_found"}"#, true, false), None);
        assert_eq!(sent(Some("plugmirror-no-route"), "", true, true), None);
    }

    #[test]
    fn a_registry_is_known_by_its_wording() {
        let worded = r#"{"errors": ["Not Found"]}"#;
        assert_eq!(sent(None, worded, false, false), Some(Sender::Registry));
        for other in ["<html>", "default backend - 404", r#"{"message": "no Route matched"}"#] {
            assert_eq!(sent(None, other, false, false), Some(Sender::Unknown));
        }
        assert_eq!(sent(Some("x-amzn-waf-reason"), r#"{"error": 1}"#, false, false), None);
    }

    #[test]
    fn a_git_host_is_known_by_its_wording() {
        let is_its_own = |body: &str| is_worded_by_a_git_host(&HeaderMap::new(), body.as_bytes());
        assert!(is_its_own("Repository not found.") && is_its_own("Not found.\n"));
        for other in ["", "404 page not found", "<html>No such project</html>"] {
            assert!(!is_its_own(other), "{other}");
        }
    }

    #[test]
    fn losing_a_document_takes_more_proof_than_never_having_had_it() {
        let verdicts = |sender| [false, true].map(|existed| judge(sender, existed));
        assert_eq!(verdicts(Sender::Mirror), [Ruling::Absent, Ruling::Absent]);
        assert_eq!(verdicts(Sender::Registry), [Ruling::Absent, Ruling::AskWitness]);
        assert_eq!(verdicts(Sender::Unknown), [Ruling::AskWitness, Ruling::Failure]);
    }
}
