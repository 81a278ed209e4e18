//! The frame of every page. maud escapes every value, and the security policy loads nothing from
//! outside.

use base64::prelude::{BASE64_STANDARD, Engine};
use http::{HeaderValue, header};
use maud::{DOCTYPE, Markup, PreEscaped, html};

use crate::base::{Time, roughly};
use crate::ecosystems::common::Document;
use crate::verify::Digest;

const STYLE: &str = include_str!("style.css");
/// Browsers offer the clipboard only on https and localhost; elsewhere the text is selected.
const SCRIPT: &str = "for(const b of document.querySelectorAll('button.copy')){b.hidden=false;b.onclick=async()=>{\
    const p=b.closest('section').querySelector('pre');getSelection().selectAllChildren(p);\
    try{await navigator.clipboard.writeText(p.textContent);b.textContent='Copied'}catch{b.textContent='Selected'}}}";

pub fn page(title: &str, tagline: &Markup, content: &Markup) -> Document {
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
    let policy = HeaderValue::try_from(policy);
    document.headers.extend(policy.map(|policy| (header::CONTENT_SECURITY_POLICY, policy)));
    document
}

/// On a phone each row becomes a card, whose cells take their labels from the headings.
pub fn table(headings: &[&str], rows: &[Vec<Markup>], if_empty: &str) -> Markup {
    html! {
        @if rows.is_empty() { p.quiet { (if_empty) } } @else {
            table {
                thead { tr { @for heading in headings { th { (heading) } } } }
                tbody { @for row in rows { tr { @for (heading, cell) in headings.iter().zip(row) { td data-label=(heading) { div { (cell) } } } } } }
            }
        }
    }
}

pub fn ago(time: Time, now: Time) -> Markup {
    html! { time datetime=(time) title=(time.whole_seconds()) { (roughly(now.since(time))) " ago" } }
}
