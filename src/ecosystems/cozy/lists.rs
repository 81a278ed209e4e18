//! Serves the three lists of a space: apps, slugs, and apps in maintenance. Each list is merged
//! across the context's upstreams before it is filtered or paged.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::channel::Channel;
use super::slug::is_slug;
use super::stack::is_shown;
use super::upstream::{self, App};
use super::{apps, latest};
use crate::base::json::{self, Json, Object};
use crate::base::{Error, Result};
use crate::documents::{Documents, Fetch, Known, Miss};
use crate::ecosystems::common::{Call, Document, Reply};
use crate::mirror::Mirror;
use crate::registry::{Dating, Merged, candidates};
use crate::service::{Lookup, Name, Package};

const DEFAULT_PAGE_SIZE: usize = 50;
const MAX_PAGE_SIZE: usize = 200;
const MAX_UPSTREAM_PAGES: usize = 1000;

type Apps = BTreeMap<String, Arc<App>>;

#[derive(Deserialize)]
struct ListPage {
    #[serde(default)]
    meta: Value,
}

#[derive(Serialize)]
struct AppList {
    data: Vec<Json>,
    meta: Value,
}

/// All of an upstream's apps, with their latest versions in `channel`.
pub async fn read_apps(
    documents: &Documents,
    lookup: Lookup,
    source: Package,
    channel: Channel,
) -> Result<Known<Apps>> {
    let name = format!("apps/{}", channel.name());
    documents.read(&lookup, &source, &name, move |fetch| load_apps(fetch, channel)).await
}

/// Fetches every page of an upstream's list. A cursor that repeats, or a limit, fails the fetch.
async fn load_apps(fetch: Fetch, channel: Channel) -> Result<Apps, Miss> {
    let mut apps = Apps::new();
    let mut cursors = HashSet::new();
    let mut size = 0;
    let mut versions = 0;
    let mut cursor = Some("0".to_owned());
    while let Some(position) = cursor.take() {
        let mut request = upstream::request(&fetch.package, &[]);
        request.link = request
            .link
            .with_query("limit", "200")
            .with_query("cursor", &position)
            .with_query("versionsChannel", "dev")
            .with_query("latestChannelVersion", channel.name());
        let page = upstream::get(&fetch, request).await;
        let page = page.map_err(|miss| {
            if cursors.is_empty() { miss } else { miss.never_absent("a page of the list") }
        })?;
        size += page.body.len() as u64;
        let is_repeated = !cursors.insert(position);
        if is_repeated || cursors.len() > MAX_UPSTREAM_PAGES || size > fetch.max_document_size {
            let link = &page.link;
            let why =
                format!("the list at {link} does not end, or is larger than `limits.document`");
            return Err(Error::upstream(why).into());
        }
        let now = fetch.lookup.now();
        let limit = page.limit;
        let parsed = page.parse_list(&["data"], move |page: ListPage, entries, link| {
            let next = match &page.meta["next_cursor"] {
                _ if entries.len() == 0 => None,
                Value::Number(offset) => Some(offset.to_string()),
                other => other.as_str().filter(|cursor| !cursor.is_empty()).map(str::to_owned),
            };
            for entry in entries.filter_map(json::into_object) {
                if let Some((slug, app)) = upstream::parse_app(entry, link, now) {
                    versions += app.listing.versions.len().max(1);
                    limit.check(versions, "versions in all")?;
                    apps.insert(slug, Arc::new(app));
                }
            }
            Ok((apps, versions, next))
        });
        (apps, versions, cursor) = parsed.await?;
    }
    unless_unknown_space(&fetch, apps)
}

/// Treats an empty list in a named space as an absence. A parent returns an empty list for any
/// space name, so storing those lists would let clients fill the store.
fn unless_unknown_space<T>(
    fetch: &Fetch,
    list: BTreeMap<String, T>,
) -> Result<BTreeMap<String, T>, Miss> {
    if list.is_empty() && fetch.package.name.scope.is_some() {
        return Err(Miss::absent("the space has no apps"));
    }
    Ok(list)
}

struct ListQuery {
    offset: usize,
    limit: usize,
    sort_field: &'static str,
    descending: bool,
    /// The least stable channel whose versions are listed.
    up_to: Channel,
    /// The channel from which each app's `latest_version` is taken.
    latest_in: Channel,
    field_filters: Vec<(&'static str, String)>,
    select: Option<HashSet<String>>,
    reject: HashSet<String>,
}

impl ListQuery {
    fn parse(call: &Call<'_>) -> Result<ListQuery> {
        let number = |name: &str| {
            let text = call.parameter(name).unwrap_or("0".to_owned());
            let invalid =
                |_| Error::malformed(format!("`{name}` must be an integer, not `{text}`"));
            text.parse::<i64>().map(|number| number.max(0) as usize).map_err(invalid)
        };
        let channel = |name: &str, default| {
            call.parameter(name).map_or(Ok(default), |text| Channel::parse(&text))
        };
        let slugs = |name: &str| {
            call.parameter(name)
                .map(|list| list.split(',').map(|slug| slug.trim().to_owned()).collect())
        };
        let sort = call.parameter("sort").unwrap_or_default();
        let mut sort_fields = ["type", "editor", "created_at"].into_iter();
        let sort_field = sort_fields.find(|field| *field == sort.trim_start_matches('-'));
        let offset = number("cursor")?;
        let limit = number("limit")?;
        let filter = |field| Some((field, call.parameter(&format!("filter[{field}]"))?));
        Ok(ListQuery {
            offset,
            limit: if limit == 0 { DEFAULT_PAGE_SIZE } else { limit.min(MAX_PAGE_SIZE) },
            sort_field: sort_field.unwrap_or("slug"),
            descending: sort.starts_with('-'),
            up_to: channel("versionsChannel", Channel::Dev)?,
            latest_in: channel("latestChannelVersion", Channel::Stable)?,
            field_filters: ["type", "editor"].into_iter().filter_map(filter).collect(),
            select: slugs("filter[select]"),
            reject: slugs("filter[reject]").unwrap_or_default(),
        })
    }

    fn matches(&self, slug: &str, fields: &Object) -> bool {
        let mut filters = self.field_filters.iter();
        self.select.as_ref().is_none_or(|selected| selected.contains(slug))
            && !self.reject.contains(slug)
            && filters.all(|(field, value)| json::string(fields, field) == Some(value))
    }

    /// Sorts by the field's JSON text, because cozy-stack sorts each page again that way. If the
    /// orders differed, cozy-stack's cursor would get stuck on an app that two registries list.
    fn sort_key(&self, fields: &Object) -> Box<str> {
        fields.get(self.sort_field).map(Value::to_string).unwrap_or_default().as_str().into()
    }
}

/// Offline, an app is listed only if a version of it can be installed.
async fn is_listable(mirror: &Mirror, lookup: &Lookup, package: &Package) -> Result<bool> {
    if !mirror.config.offline {
        return Ok(true);
    }
    let list = mirror.registry.releases_of(lookup, package.clone(), None, Dating::AskUpstream);
    Ok(!list.await?.releases.is_empty())
}

/// Serves one page of the list of apps. `is_fallback` is set on the `~fallback` route.
pub async fn apps(call: &Call<'_>, space: &Name, is_fallback: bool) -> Result<Reply> {
    let Call { mirror, lookup, .. } = call;
    let query = ListQuery::parse(call)?;
    let mut matching = Vec::new();
    let read = |lookup, source| read_apps(&mirror.documents, lookup, source, query.latest_in);
    let (merged, _turn) = mirror.registry.hierarchy.merge(lookup, space, read).await?;
    for mut app in merged {
        let package = app.package();
        // Importing a bundle updates an app's own document but not the list, so prefer the former.
        if mirror.config.offline {
            let own = upstream::app(&mirror.documents, lookup, &package).await?;
            app.entry = own.value.or(app.entry);
        }
        let fields = apps::own_fields(mirror, lookup, &package, app.entry.as_deref()).await?;
        let sort_key = Some(fields.object())
            .filter(|fields| query.matches(&app.name, fields))
            .map(|fields| query.sort_key(&fields));
        if let Some(sort_key) = sort_key
            && is_shown(&mirror.config, &package, is_fallback)
            && is_listable(mirror, lookup, &package).await?
        {
            matching.push((sort_key, app));
        }
        tokio::task::consume_budget().await;
    }
    matching.sort_unstable_by(|(a, one), (b, other)| (a, &one.name).cmp(&(b, &other.name)));
    if query.descending {
        matching.reverse();
    }
    let end = query.offset.saturating_add(query.limit);
    let next_cursor = (end < matching.len()).then(|| end.to_string());

    let ListQuery { up_to, latest_in, .. } = query;
    let render = |(_, merged): (_, Merged<Arc<App>>)| async move {
        let (package, app) = (merged.package(), merged.entry);
        let fields = apps::own_fields(mirror, lookup, &package, app.as_deref()).await?;
        let reported = app.as_ref().and_then(|app| app.latest.clone());
        let latest = latest::upstream_latest(mirror, lookup, &package, reported).await;
        let has_latest = matches!(latest, Ok(Some(_)));
        // Fetching the version dates of a whole page of apps would take too long. Dates are fetched
        // only for an app whose latest version the mirror has to work out itself.
        let dating = if has_latest { Dating::ListOnly } else { Dating::AskUpstream };
        let listing = app.as_ref().map(|app| &*app.listing);
        let list = mirror.registry.releases_of(lookup, package, listing, dating).await?;
        tokio::task::consume_budget().await;
        let object = apps::app_object(call, &fields, &list, app.as_deref(), up_to, latest_in);
        object.await.map(|object| Json::of(&object))
    };
    let page: Vec<_> =
        matching.into_iter().skip(query.offset).take(query.limit).map(render).collect();
    let data: Vec<Json> = stream::iter(page).buffered(16).try_collect().await?;
    let mut meta = json!({ "count": data.len() });
    if let Some(next_cursor) = next_cursor {
        meta["next_cursor"] = next_cursor.into();
    }
    Reply::render(move || Document::json(&AppList { data, meta })).await
}

/// Maps each slug to the app's maintenance entry, if the app is in maintenance.
type Slugs = BTreeMap<String, Option<Json>>;

/// An upstream's slugs, each without a maintenance entry.
async fn read_slugs(
    documents: &Documents,
    lookup: Lookup,
    source: Package,
) -> Result<Known<Slugs>> {
    let load = |fetch: Fetch| async move {
        let page = upstream::get(&fetch, upstream::request(&fetch.package, &["slugs"])).await?;
        let slug =
            |value: Value| Some((value.as_str().filter(|slug| is_slug(slug))?.to_owned(), None));
        let slugs =
            page.parse_list(&[], move |(), entries, _| Ok(entries.filter_map(slug).collect()));
        unless_unknown_space(&fetch, slugs.await?)
    };
    let known = documents.read(&lookup, &source, "slugs", load).await;
    // Older registries have no `slugs` route, so their slugs are taken from the list of apps. For
    // that reason the cached list of apps is also the fallback during an outage.
    let read = |lookup| read_apps(documents, lookup, source, Channel::Stable);
    let apps = match known {
        Ok(known) if known.value.is_some() => return Ok(known),
        Ok(_) => read(lookup).await?,
        Err(error) => read(lookup.with_short_deadline()).await.or(Err(error))?,
    };
    Ok(apps.part(|apps| Some(Arc::new(apps.keys().map(|slug| (slug.clone(), None)).collect()))))
}

/// All of an upstream's slugs, with an entry for each app that is in maintenance.
pub async fn read_maintenance(
    documents: &Documents,
    lookup: Lookup,
    source: Package,
) -> Result<Known<Slugs>> {
    let load = |fetch: Fetch| async move {
        let page =
            upstream::get(&fetch, upstream::request(&fetch.package, &["maintenance"])).await?;
        let entry = |app: Value| {
            let mut app = json::into_object(app)?;
            app.shift_remove("latest_version");
            let slug = json::string(&app, "slug").filter(|slug| is_slug(slug))?;
            Some((slug.to_owned(), Some(Json::of(&app))))
        };
        let list = page.parse_list(&[], move |(), apps, _| Ok(apps.filter_map(entry).collect()));
        Ok::<Slugs, _>(list.await?)
    };
    let slugs = read_slugs(documents, lookup.clone(), source.clone()).await?;
    if slugs.value.is_none() {
        return Ok(slugs);
    }
    let entries = documents.read(&lookup, &source, "maintenance", load).await?;
    let both =
        [slugs.value, entries.value].into_iter().flatten().flat_map(|slugs| (*slugs).clone());
    Ok(Known::of(Some(Arc::new(both.collect()))))
}

pub async fn slugs(call: &Call<'_>, space: &Name, is_fallback: bool) -> Result<Reply> {
    let Call { mirror, lookup, .. } = call;
    let read = |lookup, source| read_slugs(&mirror.documents, lookup, source);
    let mut slugs = Vec::new();
    let (merged, _turn) = mirror.registry.hierarchy.merge(lookup, space, read).await?;
    for slug in merged {
        let package = slug.package();
        let is_shown = is_shown(&mirror.config, &package, is_fallback);
        if is_shown && is_listable(mirror, lookup, &package).await? {
            slugs.push(slug.name);
        }
    }
    Reply::json(&slugs)
}

pub async fn maintenance(call: &Call<'_>, space: &Name, is_fallback: bool) -> Result<Reply> {
    let Call { mirror, lookup, .. } = call;
    let sources = candidates(&lookup.context, space);
    let position = |package: &Package| {
        sources.iter().position(|source| source.upstream.index == package.upstream.index)
    };
    let read = |lookup, source| read_maintenance(&mirror.documents, lookup, source);
    let (mut merged, _turn) = mirror.registry.hierarchy.merge(lookup, space, read).await?;
    merged.retain(|app| is_shown(&mirror.config, &app.package(), is_fallback));
    let mut entries = Vec::new();
    for app in merged {
        let (package, mut entry) = (app.package(), app.entry.flatten());
        // A bundle carries an app's own document, which also has its maintenance state.
        if mirror.config.offline
            && let Some(app) = upstream::app(&mirror.documents, lookup, &package).await?.value
        {
            let is_in_maintenance =
                |fields: &Json| fields.object().get("maintenance_activated") == Some(&true.into());
            entry = Some(app.listing.extra.clone()).filter(is_in_maintenance);
        }
        entries.extend(entry.map(|entry| (position(&package), entry)));
    }
    entries.sort_by_key(|(position, _)| *position);
    Reply::json(&entries.into_iter().map(|(_, entry)| entry).collect::<Vec<Json>>())
}
