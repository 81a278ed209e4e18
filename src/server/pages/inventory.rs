//! The status page's list of what is held.

use std::sync::Arc;

use bytesize::ByteSize;
use futures_util::StreamExt;
use maud::{Markup, html};

use super::layout::{ago, table};
use crate::base::Result;
use crate::ecosystems::parse_reference;
use crate::maintenance::inventory::{self, Item};
use crate::mirror::Mirror;
use crate::store::PinName;

const PAGE_SIZE: usize = 25;

const HEADINGS: [&str; 6] = ["Version", "Platform", "Size", "SHA-256", "Signer", "Last pulled"];

/// The digits of a word that may be part of a digest or of a key's fingerprint.
fn as_hex(word: &str) -> Option<&str> {
    let digits =
        ["sha256:", "zh:", "0x"].iter().find_map(|start| word.strip_prefix(start)).unwrap_or(word);
    (digits.len() >= 6 && digits.bytes().all(|byte| byte.is_ascii_hexdigit())).then_some(digits)
}

/// Finds the pins that match every word. Pins are read only if a word may be a digest or a signer.
async fn find(mirror: &Arc<Mirror>, search: &str) -> Result<Vec<PinName>> {
    let words = search.split_whitespace().take(10).map(str::to_lowercase);
    let (digits, words): (Vec<_>, Vec<_>) = words.partition(|word| as_hex(word).is_some());
    let text = |label: &str, name: &PinName| {
        format!("{label} {} {}", name.variant, name.upstream).to_lowercase()
    };
    let references: Vec<_> = words.iter().map(|word| parse_reference(word).ok()).collect();
    let config = Arc::clone(&mirror.config);
    let names = inventory::search(mirror, move |label, name| {
        let text = text(label, name);
        let names_it = |reference: &_| inventory::matches(&config, name, reference);
        words.iter().zip(&references).all(|(word, reference)| {
            text.contains(word) || reference.as_ref().is_some_and(names_it)
        })
    });
    let names = names.await?;
    if digits.is_empty() {
        return Ok(names);
    }
    let mut pins = inventory::read_pins(&mirror.store, names);
    let mut found = Vec::new();
    while let Some((name, pin)) = pins.next().await {
        let facts =
            pin.map_or(String::new(), |pin| format!("{} {}", pin.sha256, pin.signers().join(" ")));
        let text = text(&format!("{} {facts}", inventory::label(&mirror.config, &name)), &name);
        if digits.iter().filter_map(|word| as_hex(word)).all(|word| text.contains(word)) {
            found.push(name);
        }
    }
    Ok(found)
}

pub async fn held(mirror: &Arc<Mirror>, search: &str, number: usize) -> Result<Markup> {
    let names = find(mirror, search).await?;
    let total = names.len();
    let last = names.len().div_ceil(PAGE_SIZE).max(1);
    let number = number.clamp(1, last);
    let shown = names.into_iter().skip((number - 1) * PAGE_SIZE).take(PAGE_SIZE).collect();
    let items = inventory::describe(mirror, shown).await?;
    let packages = items.chunk_by(|a, b| (parts(a).0, &a.upstream) == (parts(b).0, &b.upstream));
    let link = |number: usize| {
        let search: String = url::form_urlencoded::byte_serialize(search.as_bytes()).collect();
        format!("?q={search}&page={number}#inventory")
    };
    Ok(html! {
        @for items in packages { (package(mirror, items)) }
        @if total == 0 { p.quiet { @if search.is_empty() { "Nothing is held yet." } @else { "Nothing matches." } } } @else {
            nav {
                @if number > 1 { a href=(link(number - 1)) rel="prev" { "← Previous" } }
                span.quiet { (crate::base::count(total, "file")) ", page " (number) " of " (last) }
                @if number < last { a href=(link(number + 1)) rel="next" { "Next →" } }
            }
        }
    })
}

/// An item's package, and its version.
fn parts(item: &Item) -> (&str, &str) {
    item.reference.split_once('@').unwrap_or((&item.reference, ""))
}

fn package(mirror: &Mirror, items: &[Item]) -> Markup {
    let rows: Vec<_> = items.iter().map(|item| row(mirror, item)).collect();
    html! {
        @if let Some(first) = items.first() { h3 { (parts(first).0) " " span { "from " (first.upstream) } } }
        div.package { (table(&HEADINGS, &rows, "")) }
    }
}

fn row(mirror: &Mirror, item: &Item) -> Vec<Markup> {
    let by_digest = item.sha256.and_then(|digest| mirror.audit.pulls.last(&digest.to_string()));
    let pull = by_digest.or_else(|| mirror.audit.pulls.last(&item.reference));
    vec![
        html! {
            span title=(item.reference) { (parts(item).1) }
            @if item.state != "held" { " " span.badge.warn title=[&item.problem] { (item.state) } }
            @if let Some(why) = &item.denied { " " span.badge.bad title=(why) { "denied" } }
        },
        html! { (item.platform) },
        html! { @if let Some(size) = item.size { span.nowrap { (ByteSize(size)) } } },
        html! { @if let Some(digest) = item.sha256 { code.long title=(digest) { (digest) } } },
        html! {
            @if let Some(id) = item.key_id() { code title=(item.signers.join(", ")) { (id) } }
            @else { span.quiet { (item.unsigned_label()) } }
        },
        html! { @if let Some(pull) = pull { (pull.who) " " span.quiet { (ago(pull.time, mirror.clock.now())) } } },
    ]
}
