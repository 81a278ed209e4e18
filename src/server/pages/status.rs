//! The admin listener's page.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;

use bytesize::ByteSize;
use maud::{Markup, html};

use super::inventory::held;
use super::layout::{ago, page, table};
use crate::artifacts::Alarm;
use crate::audit::Refusal;
use crate::base::Time;
use crate::config::{Context, Role, Upstream};
use crate::ecosystems::common::Document;
use crate::mirror::Mirror;
use crate::store::PinName;
use crate::telemetry::Outcome;

const MAX_ROWS: usize = 20;

pub async fn status(mirror: &Arc<Mirror>, query: &str) -> Document {
    let parameter = |name: &str| {
        let mut pairs = url::form_urlencoded::parse(query.as_bytes());
        pairs.find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
    };
    let search = parameter("q").unwrap_or_default();
    let number = parameter("page").and_then(|text| text.parse().ok()).unwrap_or(1);
    mirror.store.refresh_size_metric().await;
    let config = &mirror.config;
    let now = mirror.clock.now();
    let alarms = mirror.artifacts.alarms().standing(now).await;
    let write_problem = mirror.store.write_problem(config.offline).await;
    let tagline = html! {
        "Version " (env!("CARGO_PKG_VERSION")) ", store at " code { (config.store.place) }
        @if config.offline { " " span.badge.warn { "offline" } }
        @if !mirror.store.is_reachable() { " " span.badge.bad { "bucket unreachable" } }
        @if write_problem.is_some() { " " span.badge.bad { "store not writable" } }
    };
    let content = html! {
        @if let Some(problem) = &write_problem { p.bad { (problem.error) } }
        (figures(mirror))
        (rereleases(&alarms, now))
        section { h2 { "Contexts" } @for context in config.contexts.values() { (hierarchy(mirror, context, now)) } }
        (fills(mirror, now))
        section #inventory {
            div.heading {
                h2 { "Inventory" }
                form action="#inventory" { input type="search" name="q" value=(search) placeholder="Name, digest or signer" aria-label="Search"; button { "Search" } }
            }
            (held(mirror, &search, number).await.unwrap_or_else(|error| html! { p.bad { (error) } }))
        }
        (refusals(&mirror.audit.refusals.recent(), now))
    };
    page("status", &tagline, &content)
}

fn figures(mirror: &Mirror) -> Markup {
    let metrics = &mirror.metrics;
    let [hit, revalidated, miss, stale] = Outcome::ALL.map(|outcome| metrics.answers(outcome));
    let total = hit + revalidated + miss + stale;
    let percent = ((total - miss) * 100).checked_div(total);
    let ratio = percent.map_or("–".to_owned(), |percent| format!("{percent}%"));
    let cap = mirror.config.store.max_size;
    let cap = cap.map(|cap| format!(" of {}", ByteSize(cap))).unwrap_or_default();
    let figures = [
        (ratio, format!("hit ratio, of {total} answers")),
        (ByteSize(metrics.bytes_from_cache()).to_string(), "saved: served from cache".to_owned()),
        (ByteSize(metrics.store_size.get().unsigned_abs()).to_string(), format!("stored{cap}")),
        (stale.to_string(), "stale answers".to_owned()),
    ];
    html! { div.figures { @for (figure, meaning) in figures { div { strong { (figure) } span { (meaning) } } } } }
}

fn hierarchy(mirror: &Mirror, context: &Context, now: Time) -> Markup {
    let row = |ecosystem: &str, position: usize, upstream: &Upstream| {
        let health = mirror.client.health(upstream);
        vec![
            html! { span.nowrap { (ecosystem) " " span.quiet { (position + 1) } } },
            html! { (upstream.name) @if upstream.role == Role::Parent { " " span.badge { "parent" } } },
            html! {
                @match (&health.failure, health.last_success) {
                    (Some(error), _) => { span.badge.bad { "failing" } " " (error) }
                    (None, Some(time)) => { span.badge.good { "up" } " " span.quiet { "answered " (ago(time, now)) } }
                    (None, None) => span.badge { "not asked yet" }
                }
            },
        ]
    };
    let upstreams = |ecosystem| {
        let upstreams = context.upstreams(ecosystem).iter().enumerate();
        upstreams.map(move |(position, upstream)| row(ecosystem, position, upstream))
    };
    let rows: Vec<_> =
        mirror.config.ecosystems().map(|ecosystem| ecosystem.name).flat_map(upstreams).collect();
    html! {
        h3 { (context.name) " " span.quiet { (context.hosts.join(", ")) } }
        div.hierarchy { (table(&["Order", "Upstream", "Health"], &rows, "No upstreams.")) }
    }
}

fn fills(mirror: &Mirror, now: Time) -> Markup {
    let mut under_way = mirror.fills_under_way();
    under_way.sort_by_key(|fill| fill.started);
    let rows = under_way.iter().take(100).map(|fill| {
        let progress = fill.progress.borrow().clone();
        let received = html! {
            progress value=[progress.size.map(|_| progress.received)] max=[progress.size] {}
            " " (ByteSize(progress.received)) @if let Some(size) = progress.size { " of " (ByteSize(size)) }
        };
        vec![html! { (fill.subject) }, html! { (fill.upstream) }, received, ago(fill.started, now)]
    });
    html! { section { h2 { "Fills under way" } (table(&["File", "Upstream", "Received", "Started"], &rows.collect::<Vec<_>>(), "Nothing is downloading.")) } }
}

/// Picks the rows to show, in their given order: every group's first row, then every group's
/// second, and so on. A flood from one upstream or client thus cannot hide the others.
fn fair_sample<'a, T, Group: Eq + Hash>(
    rows: &'a [T],
    group: impl Fn(&'a T) -> Group,
) -> impl Iterator<Item = &'a T> {
    let mut counts = HashMap::new();
    let mut rank = |row| *counts.entry(group(row)).and_modify(|count| *count += 1).or_insert(0);
    let mut picked: Vec<_> =
        rows.iter().enumerate().map(|(at, row)| (rank(row), at, row)).collect();
    picked.sort_by_key(|(rank, ..)| *rank);
    picked.truncate(MAX_ROWS);
    picked.sort_by_key(|(_, at, _)| *at);
    picked.into_iter().map(|(.., row)| row)
}

fn rereleases(alarms: &[(PinName, Alarm)], now: Time) -> Markup {
    let row = |(_, alarm): &(PinName, Alarm)| {
        let when = html! { span.nowrap { (ago(alarm.raised, now)) } };
        vec![when, html! { (alarm.subject) }, html! { (alarm.reason) }]
    };
    let rows: Vec<_> = fair_sample(alarms, |(name, _)| &name.upstream).map(row).collect();
    html! {
        section {
            h2 { "Re-releases" @if !alarms.is_empty() { " " span.badge.bad { (alarms.len()) } } }
            (table(&["When", "What", "Why"], &rows, "No held version has changed upstream."))
        }
    }
}

fn refusals(recent: &[Refusal], now: Time) -> Markup {
    let row = |refusal: &Refusal| {
        let when = html! { span.nowrap { (ago(refusal.time, now)) @if refusal.count > 1 { span.quiet { " ×" (refusal.count) } } } };
        vec![
            when,
            html! { (refusal.who) },
            html! { (refusal.subject) },
            html! { span.badge.bad[!refusal.code.is_absence()] { (refusal.code.name()) } " " (refusal.reason) },
        ]
    };
    let rows: Vec<_> = fair_sample(recent, Refusal::group).map(row).collect();
    html! { section { h2 { "Recent refusals" } (table(&["When", "Who", "What", "Why"], &rows, "Nothing has been refused.")) } }
}
