//! Runs git against one remote repository, and tries further logins when the host asks for one.

use std::collections::VecDeque;

use super::dependencies::Dependencies;
use crate::base::{Error, Result, Secret};
use crate::config::{Credential, Upstream};
use crate::service::Lookup;
use crate::upstream::git::user::Settings;
use crate::upstream::git::{CloneJob, Git, REFUSED_IN_BAND, Repository, logins};

pub struct Connection<'a> {
    job: CloneJob<'a>,
    source: Repository,
    /// The local repository.
    pub git: &'a Git,
    /// Copies of `git` with an `origin`, in the order in which they are tried.
    pub remotes: Vec<Git>,
    /// The logins that are left to try, once the host has asked for one.
    logins: Option<VecDeque<Repository>>,
}

impl<'a> Connection<'a> {
    /// Connects to a repository whose URL a registry has named.
    pub async fn to_location(
        deps: &'a Dependencies,
        lookup: &'a Lookup,
        upstream: &'a Upstream,
        source: &Repository,
        git: &'a Git,
    ) -> Result<Connection<'a>> {
        if upstream.is_personal {
            job(deps, lookup, upstream).check_egress(&source.link).await?;
        }
        let urls = |_: &Settings| vec![Secret::new(source.link.reveal().as_str())];
        Connection::open(deps, lookup, upstream, source.clone(), git, urls).await
    }

    /// Connects under the credential and the egress rules of `upstream`. For a personal upstream,
    /// the user's own git is given each of `users_urls` instead.
    pub async fn open(
        deps: &'a Dependencies,
        lookup: &'a Lookup,
        upstream: &'a Upstream,
        source: Repository,
        git: &'a Git,
        users_urls: impl FnOnce(&Settings) -> Vec<Secret>,
    ) -> Result<Connection<'a>> {
        let (job, mut remotes) = (job(deps, lookup, upstream), Vec::new());
        if upstream.is_personal {
            let usual = Settings::read(job.environment).await?;
            let (urls, with_checkouts) = (users_urls(&usual), usual.with_checkouts());
            for settings in [Some(usual), with_checkouts].into_iter().flatten() {
                for url in &urls {
                    remotes.push(git.with_users_remote(job.environment, &settings, url).await?);
                }
            }
        } else {
            remotes.push(Box::pin(git.with_remote(&job, &source)).await?);
        }
        Ok(Connection { job, source, git, remotes, logins: None })
    }

    /// Runs a command on each remote until it succeeds. Otherwise the error names every failure.
    pub async fn run(&mut self, arguments: &[&str], input: &str) -> Result<Vec<u8>> {
        let mut failure: Option<Error> = None;
        for git in &self.remotes {
            match git.run_on(arguments, input.as_bytes()).await {
                Ok(output) => return Ok(output),
                Err(error) => failure = Some(joined(failure, error)),
            }
        }
        let mut failure = failure.unwrap_or_else(|| Error::upstream("there is no URL to try"));
        if !failure.needs_credential {
            return Err(failure);
        }
        if self.logins.is_none() {
            self.logins = Some(Box::pin(self.further_logins(&failure)).await?.into());
        }
        while let Some(source) = self.logins.as_mut().and_then(VecDeque::pop_front) {
            let attempt = async {
                let git = self.git.with_remote(&self.job, &source).await?;
                git.run_on(arguments, input.as_bytes()).await.map(|output| (git, output))
            };
            match Box::pin(attempt).await {
                Ok((git, output)) => {
                    self.remotes = vec![git];
                    return Ok(output);
                }
                Err(error) => failure = joined(Some(failure), error),
            }
        }
        let upstream = self.job.upstream;
        if upstream.is_personal || upstream.credential.is_some() || upstream.ssh.is_some() {
            return Err(failure);
        }
        Err(failure
            .followed_by("the host wants a login, so give its git upstream a token in `auth`"))
    }

    async fn further_logins(&self, refusal: &Error) -> Result<Vec<Repository>> {
        if self.job.upstream.is_personal {
            let git_has_tried = !refusal.to_string().contains(REFUSED_IN_BAND);
            return logins(&self.remotes, self.job.environment, git_has_tried).await;
        }
        // A host may ignore a bearer token while it lists refs, and want it as a password later.
        let mut source = self.source.clone();
        let is_new = !std::mem::replace(&mut source.access.token_as_password, true);
        let has_token = matches!(self.job.upstream.credential, Some(Credential::Bearer(_)));
        Ok(Vec::from_iter((is_new && has_token).then_some(source)))
    }
}

fn job<'a>(deps: &'a Dependencies, lookup: &'a Lookup, upstream: &'a Upstream) -> CloneJob<'a> {
    let environment = &deps.config.inputs.environment;
    CloneJob { client: &deps.client, upstream, environment, passed_mirrors: &lookup.passed_mirrors }
}

/// One error that tells of an `earlier` attempt too, if there was one.
pub fn joined(earlier: Option<Error>, error: Error) -> Error {
    let Some(earlier) = earlier else { return error };
    let is_repeat = earlier.to_string().contains(&error.to_string());
    let mut both = if is_repeat { earlier.clone() } else { error.about(&earlier) };
    both.needs_credential |= earlier.needs_credential;
    both
}
