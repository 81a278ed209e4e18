//! The page at the root of each context.

use maud::html;

use super::layout::page;
use crate::ecosystems;
use crate::ecosystems::common::{Call, Destination, Document};

/// How to point each client at this context.
pub async fn setup(call: &Call<'_>) -> Document {
    let context = &call.lookup.context;
    let mut sections = Vec::new();
    let to = Destination::new(call.mirror, &call.lookup, &call.urls.base);
    let clients = ecosystems::ALL.iter().flat_map(|ecosystem| {
        ecosystem.clients.iter().map(|client| (ecosystem.settings.name, client))
    });
    for (ecosystem, client) in clients.collect::<Vec<_>>() {
        let snippet = (client.snippet)(to).await;
        sections.push(html! {
            section {
                div.heading { h2 { (client.title) } @if !context.upstreams(ecosystem).is_empty() { button.copy hidden { "Copy" } } }
                @if context.upstreams(ecosystem).is_empty() {
                    p.quiet { "This context has no " (ecosystem) " upstream." }
                } @else {
                    pre tabindex="0" { (snippet) }
                }
            }
        });
    }
    let tagline = html! {
        "Context " strong { (context.name) } " at " code { (call.urls.base) }
        @if call.mirror.config.offline { " " span.badge.warn { "offline" } }
    };
    page("set-up", &tagline, &html! { @for section in sections { (section) } })
}
