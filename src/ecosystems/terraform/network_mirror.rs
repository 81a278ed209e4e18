//! Serving the provider network mirror protocol.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::future::join_all;
use serde::{Serialize, Serializer};
use serde_json::json;

use super::providers::{PLATFORMS, mirror_archives};
use super::registry::links;
use crate::artifacts::{Description, Offer};
use crate::base::json::Object;
use crate::base::{Code, Error, Result};
use crate::ecosystems::common::{Call, Document, Reply, platforms};
use crate::mirror::Mirror;
use crate::registry::{Release, ReleaseList};
use crate::service::{Lookup, Name};
use crate::verify::checksums;

const MAX_UNQUEUED_VERSIONS: usize = 4096;

pub async fn index(call: &Call<'_>, name: &Name) -> Result<Reply> {
    let list = call.mirror.registry.releases(&call.lookup, name).await?;
    // A usual list is quick to write, and must not queue behind the parsing of large documents.
    if list.releases.len() <= MAX_UNQUEUED_VERSIONS {
        return Reply::json(&Index { versions: list });
    }
    Reply::render(move || Document::json(&Index { versions: list })).await
}

#[derive(Serialize)]
struct Index {
    #[serde(serialize_with = "empty_object_for_each")]
    versions: ReleaseList,
}

fn empty_object_for_each<S: Serializer>(list: &ReleaseList, out: S) -> Result<S::Ok, S::Error> {
    let spellings = list.releases.iter().map(|release| release.entry.spelling());
    out.collect_map(spellings.map(|text| (text.trim_start_matches(['v', 'V']), Object::new())))
}

pub async fn archives(call: &Call<'_>, name: &Name, version: &str) -> Result<Reply> {
    let release = call.mirror.registry.release(&call.lookup, name, version).await?;
    let entry = |(variant, archive): (String, Archive)| {
        let url = links(call, &release.artifact(&variant), &archive.filename).archive;
        (variant, json!({"url": url, "hashes": archive.hashes}))
    };
    let archives: Object =
        hashes(call.mirror, &call.lookup, &release).await?.into_iter().map(entry).collect();
    Reply::json(&json!({ "archives": archives }))
}

pub struct Archive {
    filename: String,
    hashes: Vec<String>,
}

type Archives = BTreeMap<String, Archive>;

/// A verified offer, with the platform that it is for.
type Sample = (String, Arc<Offer>);

/// What is known so far of a release's archives.
#[derive(Default)]
struct Survey {
    archives: Archives,
    /// Held platforms whose signer the context does not trust. They are listed with the others, so
    /// that a download fails with the real cause. Otherwise they would seem not to exist.
    untrusted: Archives,
    /// The first offer that upstream currently makes. If there is none, `pinned` is used instead.
    current: Option<Sample>,
    pinned: Option<Sample>,
    failure: Option<Error>,
}

impl Survey {
    /// Describes the archives of `variants` concurrently, and records the outcomes.
    async fn ask(
        &mut self,
        mirror: &Mirror,
        lookup: &Lookup,
        release: &Release,
        variants: &[String],
    ) {
        let artifacts = &mirror.artifacts;
        let files: Vec<_> = variants.iter().map(|variant| release.artifact(variant)).collect();
        let outcomes = join_all(files.iter().map(|file| artifacts.describe(lookup, file))).await;
        for (file, described) in files.iter().zip(outcomes) {
            match described {
                Ok(described) => self.add(&file.variant, &described),
                Err(error) if error.code.is_absence() => {}
                Err(error) => {
                    if error.code == Code::Verification
                        && let Ok(Some(pin)) = artifacts.pins().of(lookup, file).await
                    {
                        let filename = pin.newest_offer().filename.clone();
                        let hashes = vec![format!("zh:{}", pin.sha256)];
                        self.untrusted.insert(file.variant.clone(), Archive { filename, hashes });
                    }
                    self.failure.get_or_insert(error);
                }
            }
        }
    }

    fn add(&mut self, variant: &str, described: &Description) {
        let Description { offer, pin, current } = described;
        let mut hashes =
            pin.as_ref().map_or_else(|| offer.h1.clone(), |pin| Vec::from_iter(pin.h1.clone()));
        hashes.extend(described.sha256().map(|digest| format!("zh:{digest}")));
        let filename = offer.filename.clone();
        self.archives.insert(variant.to_owned(), Archive { filename, hashes });
        if let Some(current) = current {
            self.current.get_or_insert((variant.to_owned(), Arc::clone(current)));
        }
        if pin.is_some() {
            self.pinned.get_or_insert((variant.to_owned(), Arc::clone(offer)));
        }
    }

    fn lacking(&self, variants: &[String]) -> Vec<String> {
        variants.iter().filter(|variant| !self.archives.contains_key(*variant)).cloned().collect()
    }
}

/// The file name and hashes of every platform's archive. One platform's checksum file usually lists
/// all archives, so this takes three requests in all, not three per platform. No archive is
/// downloaded.
pub async fn hashes(mirror: &Mirror, lookup: &Lookup, release: &Release) -> Result<Archives> {
    let mut survey = Survey::default();
    let held = mirror.registry.held_variants(lookup, release).await?;
    survey.ask(mirror, lookup, release, &held).await;
    // Upstream is not asked about held platforms, so that its answer cannot hide a damaged pin.
    let is_unheld = |variant: &String| !held.contains(variant);
    if !mirror.config.offline {
        let lookup =
            &if survey.archives.is_empty() { lookup.clone() } else { lookup.with_short_deadline() };
        let listed = listed_platforms(mirror, lookup, release).await.unwrap_or_else(|error| {
            survey.failure = Some(error);
            Vec::new()
        });
        let guesses = platforms::COMMON.map(str::to_owned).to_vec();
        let mut candidates =
            if listed.is_empty() && survey.failure.is_none() { guesses } else { listed.clone() };
        candidates.retain(is_unheld);
        // A failed verification may concern only one platform, so the next is tried. Any other
        // failure would be the same for all.
        let may_go_on = |survey: &Survey| {
            survey.failure.as_ref().is_none_or(|error| error.code == Code::Verification)
        };
        let mut untried = candidates.iter().take(platforms::COMMON.len());
        while survey.current.is_none()
            && may_go_on(&survey)
            && let Some(variant) = untried.next()
        {
            survey.ask(mirror, lookup, release, std::slice::from_ref(variant)).await;
        }
        // If pins cannot be listed, any platform may be pinned, so each is described separately.
        let is_held_known =
            mirror.artifacts.pins().listing_error(lookup, &release.package).await?.is_none();
        if !is_held_known {
            survey.ask(mirror, lookup, release, &survey.lacking(&candidates)).await;
        } else if let Some(sample) = survey.current.as_ref().or(survey.pinned.as_ref()) {
            for (variant, archive) in siblings(sample) {
                if is_unheld(&variant) && (listed.is_empty() || listed.contains(&variant)) {
                    survey.archives.entry(variant).or_insert(archive);
                }
            }
        }
        if survey.current.is_some() {
            let mut rest = survey.lacking(&listed);
            rest.retain(is_unheld);
            survey.ask(mirror, lookup, release, &rest).await;
        }
    }
    let subject = release.artifact("");
    match survey.failure {
        // Under `on_outage: refuse`, the platforms whose pins are known are still served.
        Some(error) if survey.archives.is_empty() || error.code == Code::Store => {
            return Err(error);
        }
        Some(error) => lookup.warn_serving_stale(&subject, &error),
        None if survey.archives.is_empty() => {
            let why = "upstream has no archive for any platform";
            return Err(mirror.documents.not_found(&subject, why));
        }
        None => {}
    }
    survey.archives.append(&mut survey.untrusted);
    Ok(survey.archives)
}

async fn listed_platforms(
    mirror: &Mirror,
    lookup: &Lookup,
    release: &Release,
) -> Result<Vec<String>> {
    let listed = platforms::listed(&release.entry, PLATFORMS);
    if !listed.is_empty() || !release.package.upstream.has_host_in_urls() {
        return Ok(listed);
    }
    let archives = mirror_archives(&mirror.documents, lookup, release).await?.certain()?;
    Ok(platforms::in_order(archives.iter().flat_map(|archives| archives.keys().cloned())))
}

/// The archives in a sample's checksum file whose names differ from its own only by platform.
fn siblings((variant, offer): &Sample) -> Vec<(String, Archive)> {
    let stem = offer.filename.strip_suffix(&format!("{variant}.zip"));
    let Some((stem, evidence)) = stem.zip(offer.evidence.as_ref()) else { return Vec::new() };
    let sibling = |(filename, digest): (String, _)| {
        let platform = filename.strip_prefix(stem)?.strip_suffix(".zip")?;
        let variant =
            platforms::parse_platform(platform).ok().filter(|variant| variant == platform)?;
        Some((variant, Archive { hashes: vec![format!("zh:{digest}")], filename }))
    };
    checksums::parse(&evidence.checksums).into_iter().filter_map(sibling).collect()
}
