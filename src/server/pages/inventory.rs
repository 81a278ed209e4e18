//! The status page's list of what is held.

use std::sync::Arc;

use bytesize::ByteSize;
use maud::{Markup, html};

use super::layout::table;
use crate::base::error::Result;
use crate::maintenance::inventory::{self, Item};
use crate::mirror::Mirror;

const PAGE_SIZE: usize = 25;

/// Only the page's own pins are read; the search runs over their names.
pub async fn held(mirror: &Arc<Mirror>, search: &str, number: usize) -> Result<Markup> {
    let words: Vec<String> = search.split_whitespace().take(10).map(str::to_lowercase).collect();
    let names = inventory::search(mirror, move |label, name| {
        let text = format!("{label} {} {}", name.variant, name.upstream).to_lowercase();
        words.iter().all(|word| text.contains(word))
    });
    let names = names.await?;
    let (total, last) = (names.len(), names.len().div_ceil(PAGE_SIZE).max(1));
    let number = number.clamp(1, last);
    let shown = names.into_iter().skip((number - 1) * PAGE_SIZE).take(PAGE_SIZE).collect();
    let rows: Vec<_> = inventory::describe(mirror, shown).await?.iter().map(item).collect();
    let link = |number: usize| {
        format!(
            "?{}#inventory",
            url::form_urlencoded::Serializer::new(String::new())
                .append_pair("q", search)
                .append_pair("page", &number.to_string())
                .finish()
        )
    };
    Ok(html! {
        (table(&["Release", "Platform", "Size", "SHA-256", "Signer"], &rows, if search.is_empty() { "Nothing is held yet." } else { "Nothing matches." }))
        @if total > 0 {
            nav {
                @if number > 1 { a href=(link(number - 1)) rel="prev" { "← Previous" } }
                span.quiet { (crate::base::text::count(total, "file")) ", page " (number) " of " (last) }
                @if number < last { a href=(link(number + 1)) rel="next" { "Next →" } }
            }
        }
    })
}

fn item(item: &Item) -> Vec<Markup> {
    vec![
        html! { span title=(item.upstream) { (item.reference) } @if item.state != "held" { " " span.badge.warn title=[&item.problem] { (item.state) } } },
        html! { span.nowrap { (item.platform) } },
        html! { @if let Some(size) = item.size { span.nowrap { (ByteSize(size)) } } },
        html! { @if let Some(digest) = item.sha256 { code.long title=(digest) { (digest) } } },
        html! { @if let Some(signer) = item.signers.first() { code.long title=(signer) { (signer) } } @else { span.quiet { (item.in_place_of_signer()) } } },
    ]
}
