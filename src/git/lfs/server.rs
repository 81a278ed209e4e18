//! The LFS server of one repository, and its objects as artifacts.

use std::sync::Arc;
use std::time::Duration;

use super::batch;
use super::endpoints::{self, Endpoint};
use crate::artifacts::{Artifact, Offer, Signing, Source};
use crate::base::{Error, Result, Time};
use crate::documents::{Fetch, Known, Miss};
use crate::git::connection::{Connection, joined};
use crate::git::dependencies::Dependencies;
use crate::git::lfs_pointer::Pointer;
use crate::git::owner::{self, Found};
use crate::git::{GitRequest, Repositories};
use crate::service::{Freshness, Lookup, Package, Remembered};
use crate::store::Key;
use crate::upstream::git::Repository;
use crate::verify::Digest;

/// Finding a login may take a helper or an ssh session, so one that has worked is kept this long.
const ENDPOINT_TTL: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct LfsServer {
    deps: Arc<Dependencies>,
    place: Arc<Place>,
}

enum Place {
    Served(Found),
    /// The repository that a registry names for this module, which no git upstream serves.
    Location(Package, Repository),
    /// The server that the `.lfsconfig` of this module names.
    Named(Package, Repository),
}

/// The endpoint that has last answered, and until when it is used again.
struct Working(Repository, Time);

impl Repositories {
    /// The LFS server of a repository that the lookup's context may see.
    pub async fn lfs_server(&self, lookup: &Lookup, request: &GitRequest) -> Result<LfsServer> {
        // git-lfs runs after git, which has just asked upstream.
        let lookup = &lookup.with_freshness(Freshness::AnyAge);
        Ok(LfsServer::of(&self.deps, Box::pin(owner::find(&self.deps, lookup, request)).await?))
    }
}

impl LfsServer {
    fn at(deps: &Arc<Dependencies>, place: Place) -> LfsServer {
        LfsServer { deps: Arc::clone(deps), place: Arc::new(place) }
    }

    pub(in crate::git) fn of(deps: &Arc<Dependencies>, found: Found) -> LfsServer {
        LfsServer::at(deps, Place::Served(found))
    }

    /// The server of a module's `source`, or else the `other` one that its `.lfsconfig` names.
    pub(in crate::git) fn of_location(
        deps: &Arc<Dependencies>,
        module: &Package,
        source: &Repository,
        other: Option<&str>,
    ) -> Result<LfsServer> {
        let Some(other) = other else {
            return Ok(LfsServer::at(deps, Place::Location(module.clone(), source.clone())));
        };
        let named = Repository::at(source.link.follow(other)?, source.access.clone());
        Ok(LfsServer::at(deps, Place::Named(module.clone(), named)))
    }

    fn package(&self) -> &Package {
        match &*self.place {
            Place::Served(found) => &found.package,
            Place::Location(module, _) | Place::Named(module, _) => module,
        }
    }

    pub fn artifact(&self, pointer: Pointer) -> Artifact {
        let personal = match &*self.place {
            Place::Served(found) => found.as_personal(),
            Place::Location(..) | Place::Named(..) => None,
        };
        let server = self.clone();
        let source = Source {
            read_offer: Arc::new(move |_, lookup| {
                let server = server.clone();
                Box::pin(async move { server.read_offer(&lookup, pointer).await })
            }),
            signing: Signing::NotSupported,
            has_h1: false,
            h1_from_unpacking: None,
            listed: None,
            check: None,
            personal: personal
                .map(|own| Arc::new(LfsServer::of(&self.deps, own).artifact(pointer))),
        };
        let (package, variant) = (self.package().clone(), Pointer::variant(pointer.oid));
        Artifact { package, version: String::new(), variant, source }
    }

    pub(in crate::git) async fn read_offer(
        &self,
        lookup: &Lookup,
        pointer: Pointer,
    ) -> Result<Known<Offer>> {
        // The size is part of the name, so that a client's wrong size fails only that client.
        let (name, server) =
            (format!("{}-{}", Pointer::variant(pointer.oid), pointer.size), self.clone());
        let load = move |fetch: Fetch| async move {
            let offer = Box::pin(server.load(&fetch, pointer)).await?;
            server.keep_with_repository(pointer).await;
            Ok(offer)
        };
        self.deps.documents.read(lookup, self.package(), &name, load).await
    }

    /// Spares an object from eviction if its repository is. A clone of any tag needs the objects of
    /// the default branch, which moves on after a prefetch.
    async fn keep_with_repository(&self, pointer: Pointer) {
        let store = &self.deps.store;
        if matches!(&*self.place, Place::Served(found) if found.held.list.is_kept) {
            let marker = Key::kept(pointer.oid, &self.artifact(pointer).pin_name().key());
            let marked = store.put_marker(&marker).await;
            marked.map(drop).unwrap_or_else(|error| store.note_failure(&error));
        }
    }

    async fn load(&self, fetch: &Fetch, pointer: Pointer) -> Result<Offer, Miss> {
        let (deps, lookup, upstream) = (&*self.deps, &fetch.lookup, &**fetch.upstream());
        let source = match &*self.place {
            Place::Served(found) => found.remote(deps, lookup).repository(),
            Place::Location(_, source) => source.clone(),
            Place::Named(_, endpoint) => return batch::ask(fetch, endpoint, pointer).await,
        };
        let key = Key::raw(format!(
            "lfs {} {}",
            upstream.lane(),
            Digest::of(source.link.reveal().as_str())
        ));
        if let Some(working) = deps.memory.get::<Working>(&key).filter(|it| lookup.now() < it.1) {
            return batch::ask(fetch, &working.0, pointer)
                .await
                .inspect_err(|_| deps.memory.forget(&key));
        }
        let (endpoints, _scratch) =
            if upstream.is_personal || source.link.reveal().scheme() == "ssh" {
                let (git, scratch) = deps.scratch_repository(u64::MAX, false, Vec::new()).await?;
                let connection = match &*self.place {
                    Place::Served(found) => found.remote(deps, lookup).connect(&git).await?,
                    _ => Connection::to_location(deps, lookup, upstream, &source, &git).await?,
                };
                let environment = &deps.config.inputs.environment;
                (endpoints::of_remotes(&connection.remotes, environment).await?, Some(scratch))
            } else {
                (endpoints::over_http(upstream, source), None)
            };
        let (offer, endpoint) = ask_each(fetch, endpoints, pointer).await?;
        let working = Arc::new(Working(endpoint, lookup.now() + ENDPOINT_TTL));
        deps.memory.remember(key, Remembered::new(&working, 2048));
        Ok(offer)
    }
}

/// Returns the first offer that one of `endpoints` makes, and that endpoint.
async fn ask_each(
    fetch: &Fetch,
    endpoints: Vec<Endpoint>,
    pointer: Pointer,
) -> Result<(Offer, Repository), Miss> {
    let mut failure = None;
    for endpoint in endpoints {
        let attempt = async {
            let endpoint = endpoint.resolve().await?;
            Ok((batch::ask(fetch, &endpoint, pointer).await?, endpoint))
        };
        match attempt.await {
            Err(Miss::Failed(error)) if !error.code.is_policy() => {
                failure = Some(joined(failure, error))
            }
            outcome => return outcome,
        }
    }
    Err(failure.unwrap_or_else(|| Error::upstream("it has no LFS server")).into())
}
