//! What the set-up of a command's user adds to an upstream. A server's upstreams have none of it.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::future::{BoxFuture, OptionFuture, Shared};

use super::model::Upstream;
use crate::base::error::Result;
use crate::base::secret::Secret;

/// How many personal upstreams a command may have besides the configured upstreams.
pub const MAX_USERS_UPSTREAMS: usize = 256;

/// How many consecutive upstream requests one response may need. Each gets the user's timeout.
pub const REQUESTS_IN_A_ROW: u32 = 4;

/// What the set-up of a command's user adds to an upstream. It is empty under `serve`.
#[derive(Clone, Debug, Default)]
pub struct UsersSetUp {
    /// The personal alternatives to this upstream, keyed by the host of an address or by `*`.
    pub ways: BTreeMap<String, UsersWay>,
    /// The token that a personal upstream sends to its own origin and services.
    pub token: UsersToken,
    /// Hosts that this upstream serves and that the user has a token for. A token goes only to its
    /// own host, so this upstream gets none of them, and a refusal explains that.
    pub withheld_tokens: Vec<String>,
    /// The netrc logins for a personal upstream's downloads, by host.
    pub logins: Arc<BTreeMap<String, Login>>,
    /// Only the user's set-up names this upstream. The egress guard is relaxed for it, since the
    /// operator cannot list its download hosts.
    pub is_users_place: bool,
    /// The request timeout that the user has set for their client, or zero.
    pub patience: Duration,
}

/// The user's token for one host. The default value has no token.
#[derive(Clone, Debug, Default)]
pub struct UsersToken {
    /// The token from the user's set-up. A credentials helper may have to run for it, so the future
    /// runs on first use, and only once.
    pub known: Option<Shared<BoxFuture<'static, Result<Option<Secret>>>>>,
    /// The host for which `sent` may record a token. `None` if the client's tokens are not used.
    pub sent_for: Option<String>,
    /// The token that the client sent, used if `known` gives none. A wrapper may have given the
    /// client a token that the set-up lacks.
    pub sent: Arc<OnceLock<Secret>>,
}

impl UsersToken {
    pub fn may_exist(&self) -> bool {
        self.known.is_some() || self.sent.get().is_some()
    }

    pub async fn get(&self) -> Result<Option<Secret>> {
        let known = OptionFuture::from(self.known.clone()).await.transpose()?.flatten();
        Ok(known.or_else(|| self.sent.get().cloned()))
    }
}

#[derive(Clone, Debug)]
pub struct Login {
    pub username: Secret,
    pub password: Secret,
}

#[derive(Clone, Debug)]
pub struct UsersWay {
    pub upstream: Arc<Upstream>,
    /// The user redirects the host elsewhere, so the configured upstream must not be asked.
    pub is_the_only_way: bool,
}

impl UsersSetUp {
    pub fn way_to(&self, host: &str) -> Option<&UsersWay> {
        self.ways.get(host).or(self.ways.get("*"))
    }

    /// Records a token that the command's client has sent for an address at `host`.
    pub fn note_sent(&self, host: &str, token: &str) {
        let personal = self.way_to(host).map(|personal| &personal.upstream.users.token);
        for user_token in personal.into_iter().chain([&self.token]) {
            if user_token.sent_for.as_deref() == Some(host) {
                user_token.sent.get_or_init(|| Secret::new(token));
            }
        }
    }

    /// Whether a personal alternative may have a token, and so succeed where this upstream refuses.
    pub fn may_have_token(&self) -> bool {
        self.ways.values().any(|personal| personal.upstream.users.token.may_exist())
    }
}
