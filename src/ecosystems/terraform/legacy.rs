//! The legacy namespace `-`, which stands for addresses from before providers had namespaces.
//!
//! When `hashicorp/TYPE` is not found, the CLI asks for `-/TYPE`, and suggests the address that the
//! response names. The CLI installs nothing from that response, so its versions are dropped.

use super::address::{PROVIDER, provider_name};
use super::services;
use crate::base::json::Object;
use crate::base::{Error, Result};
use crate::documents::{Documents, Fetch, Miss};
use crate::ecosystems::common::{Call, Reply};
use crate::registry::{Question, candidates};
use crate::service::{Lookup, Name, Package};

pub async fn successor(call: &Call<'_>, host: &str, kind: &str) -> Result<Reply> {
    let Call { mirror, lookup, .. } = call;
    let usual = provider_name(Some(host), &format!("hashicorp/{kind}"))?;
    let none = || Error::not_found(format!("the provider `{kind}` has no legacy address"));
    // A name that one upstream reserves by `owns` must not leak to another upstream. Offline, the
    // lookup is skipped, so that an uncached suggestion is not reported as a missing package.
    let is_reserved = candidates(&lookup.context, &usual).iter().any(Package::is_reserved);
    if mirror.config.offline || is_reserved {
        return Err(none());
    }
    let name = Name::new(PROVIDER, Some(usual.scope()), &format!("-/{}", kind.to_lowercase()));
    let read = |lookup: Lookup, package: Package| async move {
        let own = mirror.documents.clone();
        mirror.documents.read(&lookup, &package, "successor", |fetch| load(own, fetch)).await
    };
    match mirror.registry.hierarchy.walk(lookup, &name, Question::NAME, read).await {
        Ok(owner) => Reply::json(&owner.found.ok_or_else(none)?),
        Err(error) if error.code.is_policy() => Err(none()),
        Err(error) => Err(error),
    }
}

async fn load(documents: Documents, fetch: Fetch) -> Result<Object, Miss> {
    let paths = [format!("{}/versions", fetch.package.name.path)];
    let page = services::get(&documents, &fetch, "providers", &paths, false).await?.page;
    let mut answer = page.parse(|answer: Object, _| Ok(answer)).await?;
    answer.retain(|field, value| matches!(field.as_str(), "id" | "moved_to") && value.is_string());
    if answer.is_empty() {
        return Err(Miss::absent("it names no other address"));
    }
    answer.insert("versions".to_owned(), serde_json::json!([]));
    Ok(answer)
}
