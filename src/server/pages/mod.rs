//! The HTML pages. maud escapes every value, and the policy allows nothing from outside.

mod status;

use base64::prelude::{BASE64_STANDARD, Engine};
use http::{HeaderValue, header};
use maud::{DOCTYPE, Markup, PreEscaped, html};

pub use status::status;

use crate::ecosystems;
use crate::ecosystems::common::{Call, Destination, Document};
use crate::verify::Digest;

const STYLE: &str = include_str!("style.css");
/// Browsers offer the clipboard only on https and localhost; elsewhere the text is selected.
const SCRIPT: &str = "for(const b of document.querySelectorAll('button.copy')){b.hidden=false;b.onclick=async()=>{\
    const p=b.closest('section').querySelector('pre');getSelection().selectAllChildren(p);\
    try{await navigator.clipboard.writeText(p.textContent);b.textContent='Copied'}catch{b.textContent='Selected'}}}";

fn page(title: &str, tagline: &Markup, content: &Markup) -> Document {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { "plugmirror: " (title) }
                link rel="icon" href="data:,";
                style { (PreEscaped(STYLE)) }
            }
            body {
                header { h1 { "plugmirror " span { (title) } } p { (tagline) } }
                main { (content) }
                script { (PreEscaped(SCRIPT)) }
            }
        }
    };
    let hash = |source: &str| BASE64_STANDARD.encode(Digest::of(source).as_bytes());
    let policy = format!(
        "default-src 'none'; style-src 'sha256-{}'; script-src 'sha256-{}'; img-src data:; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
        hash(STYLE),
        hash(SCRIPT),
    );
    let mut document = Document::new("text/html; charset=utf-8", page.into_string());
    document.headers.extend(
        HeaderValue::try_from(policy).map(|policy| (header::CONTENT_SECURITY_POLICY, policy)),
    );
    document
}

/// How to point each client at this context.
pub async fn setup(call: &Call<'_>) -> Document {
    let context = &call.lookup.context;
    let mut sections = Vec::new();
    let to = Destination { mirror: call.mirror, lookup: &call.lookup, base: &call.urls.base };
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
