//! Reads an HTML page that names the real location in `<meta name="terraform-get" content="…">`.

use quick_xml::Reader;
use quick_xml::events::{BytesStart, Event};

/// The location in the page's `<head>`. A tag in the body is ignored.
pub fn location_in(page: &[u8]) -> Option<String> {
    let page = crate::base::decode_text(page).unwrap_or_else(|_| String::from_utf8_lossy(page));
    let mut reader = Reader::from_str(&page);
    // Unlike XML, HTML leaves elements open, and has ampersands that start no entity.
    reader.config_mut().check_end_names = false;
    reader.config_mut().allow_unmatched_ends = true;
    reader.config_mut().allow_dangling_amp = true;
    loop {
        match reader.read_event().ok()? {
            Event::Eof => return None,
            Event::End(tag) if tag.name().0.eq_ignore_ascii_case(b"head") => return None,
            Event::Start(tag) | Event::Empty(tag) => {
                let is = |name: &[u8]| tag.name().0.eq_ignore_ascii_case(name);
                if is(b"body") {
                    return None;
                }
                if is(b"meta")
                    && attribute(&tag, "name").is_some_and(|name| name == "terraform-get")
                    && let Some(location) =
                        attribute(&tag, "content").filter(|text| !text.is_empty())
                {
                    return Some(location);
                }
            }
            _ => {}
        }
    }
}

fn attribute(tag: &BytesStart<'_>, name: &str) -> Option<String> {
    let mut attributes = tag.html_attributes().flatten();
    let found = attributes.find(|one| one.key.0.eq_ignore_ascii_case(name.as_bytes()))?;
    let written = String::from_utf8_lossy(&found.value);
    // Each entity is unescaped separately, so that a bare `&` in a query is kept.
    let mut pieces = written.split('&');
    let start = pieces.next().unwrap_or_default().to_owned();
    Some(pieces.fold(start, |text, piece| {
        let piece = format!("&{piece}");
        text + &quick_xml::escape::unescape(&piece).unwrap_or(piece.as_str().into())
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tag_is_found_in_the_head_of_an_untidy_page() {
        let tag = "<META content='a?b&c&amp;d&#38;e' name=terraform-get >";
        for page in [
            "X",
            "<!DOCTYPE html><html><head><title>a & b</title><link rel=x>X</head>",
            "\u{FEFF}<!-- <body> -->X",
        ] {
            let found = location_in(page.replace('X', tag).as_bytes());
            assert_eq!(found.as_deref(), Some("a?b&c&d&e"), "{page}");
        }
        for page in ["<head></head>X", "<body>X", "<!-- X -->", "PK\x03\x04<"] {
            assert_eq!(location_in(page.replace('X', tag).as_bytes()), None, "{page}");
        }
    }
}
