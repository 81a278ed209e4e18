//! The upstreams of all contexts together.

use std::sync::Arc;

use serde_saphyr::Spanned;
use url::Url;

use super::model::Upstream;
use super::validate::{credential, validate};
use crate::config::values::{Checked, Reader};
use crate::config::{ConfigError, EcosystemSettings, yaml};

impl Upstream {
    /// The upstream that a plain URL in an ecosystem's list would configure.
    pub fn at_url(ecosystem: &'static EcosystemSettings, url: &str) -> Checked<Upstream> {
        let reader = &mut Reader {
            ecosystems: &[ecosystem],
            environment: &Default::default(),
            folder: "".as_ref(),
            files: Vec::new(),
            warnings: Vec::new(),
            may_defer: false,
        };
        validate(Some(ecosystem), false, &yaml::entry_for(url), reader)
    }
}

/// The distinct upstreams of all contexts, each with the line that first named it. Entries of one
/// ecosystem with the same name share a cache, so they must agree on URL, protocol, credentials and
/// `on_change`.
#[derive(Default)]
pub struct Upstreams(Vec<(Arc<Upstream>, u64)>);

impl Upstreams {
    pub fn add(
        &mut self,
        ecosystem: &'static EcosystemSettings,
        is_parent: bool,
        entry: &yaml::UpstreamEntry,
        reader: &mut Reader,
    ) -> Checked<Arc<Upstream>> {
        let mut upstream = validate(Some(ecosystem), is_parent, entry, reader)?;
        let line = entry.referenced.line();
        let same_name =
            |other: &Upstream| other.name == upstream.name && other.ecosystem == upstream.ecosystem;
        let Some((first, first_line)) = self.0.iter().find(|(other, _)| same_name(other)) else {
            return Ok(self.push(upstream, line));
        };
        let address = |one: &Upstream| (one.url.child([""]), one.role, one.services.clone());
        let logins = |of: &Upstream| (of.credential.clone(), of.ssh.clone().and_then(Result::ok));
        let difference = if logins(first) != logins(&upstream) {
            "different credentials"
        } else if first.accepts_changes != upstream.accepts_changes {
            "a different `on_change`"
        } else if address(first) != address(&upstream) {
            "a different URL or protocol, or other `services`"
        } else {
            upstream.index = first.index;
            return Ok(Arc::new(upstream));
        };
        let message = format!(
            "the upstream `{}` also stands on line {first_line} with {difference}; they would share one cache, so give one its own `name`",
            upstream.name,
        );
        Err(ConfigError::on_line(line, message))
    }

    /// Adds an endpoint that is not a registry, such as an OIDC issuer.
    pub fn add_service(
        &mut self,
        url: Url,
        auth: &Option<Spanned<yaml::Credential>>,
        reader: &mut Reader,
    ) -> Checked<Arc<Upstream>> {
        let mut service = validate(None, false, &yaml::entry_for(url.as_str()), reader)?;
        service.credential = auth.as_ref().map(|auth| credential(auth, reader)).transpose()?;
        Ok(self.push(service, 0))
    }

    fn push(&mut self, upstream: Upstream, line: u64) -> Arc<Upstream> {
        let upstream = Arc::new(Upstream { index: self.0.len(), ..upstream });
        self.0.push((Arc::clone(&upstream), line));
        upstream
    }

    pub fn into_distinct(self) -> Vec<Arc<Upstream>> {
        self.0.into_iter().map(|(upstream, _)| upstream).collect()
    }
}
