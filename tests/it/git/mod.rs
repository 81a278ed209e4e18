//! Repositories, with the real git as the client. `conformance` has the promises that they share
//! with registries.

mod exec;
mod fresh_refs;
mod lfs;
mod limits;
mod logins;
mod policy;
mod pull_requests;
mod serving;
mod store;

use crate::support::git::GitServer;
use crate::support::*;

/// The repository that most of these tests use, as its host names it.
const NET: &str = "acme/net";

/// A configuration with just this host. `more` is further keys of its upstream.
fn config(host: &GitServer, more: &str) -> String {
    format!(
        "contexts: {{default: {{git: [{{url: '{}', serves: [{HOST}], {more}}}]}}}}\n",
        host.origin.url
    )
}

/// A host whose repository has the tags v1.0.0 and v2.0.0, and a cold mirror of it.
async fn net() -> (GitServer, Mirror) {
    let host = GitServer::start().await;
    host.commit(NET, "v1.0.0", &[("payload", "one")]);
    host.commit(NET, "v2.0.0", &[("payload", "two"), ("sub/main.tf", "")]);
    let mirror = Mirror::start(&config(&host, "")).await;
    (host, mirror)
}

/// All that can be seen of a clone: its refs, its history and its files.
async fn cloned(client: &Client, url: &str, before: &[&str], options: &[&str]) -> String {
    let folder = tempfile::tempdir().unwrap();
    client
        .git(folder.path(), &[before, &["clone", "--quiet"], options, &[url, "."]].concat())
        .await
        .expect(0);
    let mut seen = String::new();
    for command in [
        "fsck --full",
        "for-each-ref",
        "rev-list --all",
        "status --branch --short",
        "ls-files --stage",
    ] {
        seen +=
            &client.git(folder.path(), &command.split(' ').collect::<Vec<_>>()).await.expect(0).out;
    }
    seen
}
