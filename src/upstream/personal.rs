//! Which of the user's own credentials a hop of a personal upstream gets.

use url::Url;

use super::request::basic;
use super::{Access, Request, Response};
use crate::base::{Result, Secret, authority};
use crate::config::Upstream;

/// The token goes to the registry and its services, and not to its `auth_hosts`, which are the
/// operator's choice.
fn is_registry(upstream: &Upstream, url: &Url, access: &Access) -> bool {
    url.origin() == upstream.url.reveal().origin() || access.is_service(url)
}

/// As with the user's client, documents get the token, and files get a login unless the registry
/// has asked for the token.
pub async fn authorization(
    upstream: &Upstream,
    url: &Url,
    access: &Access,
    is_file: bool,
) -> Result<Option<Secret>> {
    let users = &upstream.users;
    let is_asked_for = access.is_entitled(url) && users.token.may_exist();
    let value = if is_file && !is_asked_for {
        let login = users.logins.get(&authority(url));
        login.map(|login| basic(login.username.reveal(), login.password.reveal()))
    } else if is_asked_for || is_registry(upstream, url, access) {
        users.token.get().await?.map(|token| format!("Bearer {}", token.reveal().trim()))
    } else {
        None
    };
    Ok(value.map(Secret::new))
}

/// Whether the registry itself has refused a file. Some registries want the token for files too.
pub fn may_want_token(upstream: &Upstream, request: &Request, response: &Response) -> bool {
    upstream.users.token.may_exist()
        && matches!(response.status.as_u16(), 401 | 403)
        && is_registry(upstream, response.link.reveal(), &request.access)
}

/// Advice for a refusal, if the user has a token that was withheld from this upstream.
pub fn login_advice(upstream: &Upstream) -> Option<String> {
    let hosts = &upstream.users.withheld_tokens;
    let own = upstream.url.reveal();
    (!hosts.is_empty()).then(|| {
        format!(
            "; your token for {} goes only to that host, so log in to {} too, by a `credentials` block or a TF_TOKEN_ variable",
            hosts.join(" or "),
            authority(own)
        )
    })
}
