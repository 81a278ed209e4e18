//! What a bucket's error means. object_store gives the status and the service's code only as text.

/// The codes by which S3, GCS and Azure say that the bucket itself is not there. They come with a
/// 404.
const NO_BUCKET: [&str; 3] = ["NoSuchBucket", "ContainerNotFound", "ContainerBeingDeleted"];
const WRONG_REGION: [&str; 4] = [
    "PermanentRedirect",
    "AuthorizationHeaderMalformed",
    "IllegalLocationConstraintException",
    "InvalidRegion",
];
/// These codes are transient, although their status otherwise means a mistake by the caller.
const TRANSIENT_CODES: [&str; 5] = [
    "RequestTimeout",
    "IDPCommunicationError",
    "Throttling",
    "OperationAborted",
    "ConditionalRequestConflict",
];
const EXPIRED: [&str; 3] = ["ExpiredToken", "ExpiredTokenException", "TokenRefreshRequired"];
const NO_HOST: [&str; 3] =
    ["Name or service not known", "Name does not resolve", "nodename nor servname"];

pub struct Fault<'a> {
    text: &'a str,
    status: Option<u16>,
    code: Option<&'a str>,
}

fn element<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    Some(text.split_once(&format!("<{name}>"))?.1.split_once(&format!("</{name}>"))?.0)
}

impl<'a> Fault<'a> {
    pub fn of(text: &'a str) -> Fault<'a> {
        let starts = ["status code: ", "the proxy refused with "];
        let after = starts.iter().find_map(|start| text.split_once(start));
        let status = after.and_then(|(_, rest)| rest.get(..3)?.parse().ok());
        Fault { text, status, code: element(text, "Code") }
    }

    fn has_code(&self, among: &[&str]) -> bool {
        self.code.is_some_and(|code| among.contains(&code))
    }

    /// Whether a 404 comes from the storage service itself. A proxy's or load balancer's 404 is a
    /// page without an error code, and taking that for an absence would switch the pin off.
    pub fn is_absence(&self, has_body: bool) -> bool {
        !self.has_code(&NO_BUCKET) && (self.code.is_some() || !has_body || self.is_empty_404())
    }

    /// Some stores that imitate S3 answer an absence so, and so do some load balancers.
    pub fn is_empty_404(&self) -> bool {
        self.text.trim_end_matches([':', ' ']).ends_with("404 Not Found")
    }

    pub fn is_throttling(&self) -> bool {
        self.status == Some(429) || self.has_code(&["SlowDown", "ServerBusy"])
    }

    /// Advice for a permanent fault, or `None` for a transient fault.
    pub fn remedy(&self) -> Option<&'static str> {
        let says = |words: &[&str]| words.iter().any(|word| self.text.contains(word));
        Some(match self.status {
            _ if self.has_code(&TRANSIENT_CODES) => return None,
            _ if self.has_code(&NO_BUCKET) => {
                "the bucket does not exist: check `store.url`, or create it"
            }
            _ if self.has_code(&WRONG_REGION) || says(&["redirect without LOCATION"]) => {
                "the bucket is in another region: set `region` in `store.options`"
            }
            _ if self.has_code(&EXPIRED) => "the credentials have expired: renew them",
            Some(408 | 429) => return None,
            Some(_) if says(&["the proxy refused with 4"]) => {
                "or add the bucket's host to `egress.no_proxy`"
            }
            Some(400 | 401 | 403) => {
                "check the store's credentials, and that they may get, put, list and delete"
            }
            Some(300..=499 | 501) => "check `store.url` and the `endpoint` in `store.options`",
            None if says(&NO_HOST) => {
                "check the host, which `endpoint`, `region` or `account_name` in `store.options` make"
            }
            None if says(&["invalid peer certificate"]) => {
                "if its CA is private, add it to `egress.ca_files`"
            }
            _ => return None,
        })
    }

    /// The text without what may be secret: an Azure SAS token is in a URL's query, and S3's
    /// response to a bad signature quotes the session token.
    pub fn summary(&self) -> String {
        let (start, _) =
            self.text.split_once('<').filter(|_| self.code.is_some()).unwrap_or((self.text, ""));
        let words = start.split(' ').map(|word| match word.split_once('?') {
            Some((url, _)) if url.contains("://") => url,
            _ => word,
        });
        let message = element(self.text, "Message").and_then(|message| message.lines().next());
        let said = self.code.map(|code| format!("{code} {}", message.unwrap_or_default()));
        let start = crate::base::printable(&words.collect::<Vec<_>>().join(" "), 1000);
        format!("{start}{}", said.unwrap_or_default().trim_end())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn answer(status: u16, code: &str) -> String {
        format!(
            "GET https://a.test/b?sig=secret - Server returned non-2xx status code: {status} X: <Error><Code>{code}</Code><Message>Why.</Message><Token>secret</Token></Error>"
        )
    }

    #[test]
    fn only_the_services_own_404_is_an_absence() {
        let is_absence = |code| Fault::of(&answer(404, code)).is_absence(true);
        assert!(is_absence("NoSuchKey") && is_absence("BlobNotFound"));
        assert!(!is_absence("NoSuchBucket") && !is_absence("ContainerNotFound"));
        assert!(Fault::of("status code: 404 Not Found: ").is_absence(true));
        let ingress = Fault::of("status code: 404 Not Found: <html>nginx</html>");
        assert!(!ingress.is_absence(true));
        assert!(Fault::of("status code: 404 Not Found: ").is_absence(false));
    }

    #[test]
    fn a_fault_is_permanent_unless_waiting_can_fix_it() {
        let lasts = |text: String| Fault::of(&text).remedy().is_some();
        assert!(lasts(answer(404, "NoSuchBucket")) && lasts(answer(400, "ExpiredToken")));
        assert!(lasts(answer(403, "AuthenticationFailed")) && lasts(answer(501, "NotImplemented")));
        assert!(!lasts(answer(400, "RequestTimeout")) && !lasts(answer(429, "SlowDown")));
        assert!(!lasts(answer(503, "ServerBusy")) && !lasts(answer(500, "OperationTimedOut")));
        let lookup = |why| format!("dns error: failed to lookup address information: {why}");
        assert!(lasts(lookup("Name or service not known")));
        assert!(!lasts(lookup("Temporary failure in name resolution")));
    }

    #[test]
    fn a_summary_has_the_code_and_no_secret() {
        let summary = Fault::of(&answer(403, "SignatureDoesNotMatch")).summary();
        assert!(summary.ends_with("SignatureDoesNotMatch Why."), "{summary}");
        assert!(!summary.contains("secret"), "{summary}");
    }
}
