//! What the set-up of a command's user adds to an upstream. A server's upstreams have none of it.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::future::{BoxFuture, OptionFuture, Shared};

use super::model::Upstream;
use crate::base::error::Result;
use crate::base::secret::Secret;

/// How many personal upstreams a command may have besides those that are configured.
pub const MAX_USERS_UPSTREAMS: usize = 256;

/// How many requests one answer may take in a row, each of which the user would have waited for.
pub const REQUESTS_IN_A_ROW: u32 = 4;

#[derive(Clone, Debug, Default)]
pub struct UsersSetUp {
    /// The personal upstreams that stand in for this one, by the host of an address or by `*`.
    pub ways: BTreeMap<String, UsersWay>,
    /// For a personal upstream's own origin and services.
    pub token: UsersToken,
    /// The hosts that this upstream only serves, and whose tokens it therefore does not get.
    pub withheld_tokens: Vec<String>,
    /// For a personal upstream's files, by their host.
    pub logins: Arc<BTreeMap<String, Login>>,
    /// Only the user has named this place, so no operator could tell the egress guard where its files are.
    pub is_users_place: bool,
    /// How long the user's client would wait for one answer, if they have set that.
    pub patience: Duration,
}

/// The user's token for one host. The default is none.
#[derive(Clone, Debug, Default)]
pub struct UsersToken {
    /// The one in the user's set-up. It may take a program to find, which runs once, and not before
    /// the token is needed.
    pub known: Option<Shared<BoxFuture<'static, Result<Option<Secret>>>>>,
    /// The host, if a token that the command's client sends for it may be used in want of another.
    /// A wrapper may have given the client one that the set-up lacks.
    pub sent_for: Option<String>,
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
    /// The user has named another place for the host, so the configured one is not to be asked.
    pub is_the_only_way: bool,
}

impl UsersSetUp {
    pub fn way_to(&self, host: &str) -> Option<&UsersWay> {
        self.ways.get(host).or(self.ways.get("*"))
    }

    /// Notes a token that the command's client has sent for an address at `host`.
    pub fn note_sent(&self, host: &str, token: &str) {
        let way = self.way_to(host).map(|way| &way.upstream.users.token);
        for own in way.into_iter().chain([&self.token]) {
            if own.sent_for.as_deref() == Some(host) {
                own.sent.get_or_init(|| Secret::new(token));
            }
        }
    }

    /// Whether a refusal for want of a credential may not be the last word.
    pub fn may_have_token(&self) -> bool {
        self.ways.values().any(|way| way.upstream.users.token.may_exist())
    }
}
