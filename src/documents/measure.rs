//! Works out a value's digest and the memory that it takes, without holding its JSON.

use std::io::{self, BufWriter, Write};

use serde::Serialize;
use serde_json::ser::{Formatter, Serializer};

use crate::verify::{Digest, Hasher};

/// What a parsed field takes beyond its text: a pointer, a length and the allocator's rounding.
const FIELD_OVERHEAD: usize = 36;

#[derive(Clone, Copy)]
pub struct Measure {
    /// The digest of the value's JSON.
    pub digest: Digest,
    /// Roughly the bytes of memory that the value takes.
    pub size: usize,
}

struct CountingHasher(Hasher, usize);

impl Write for CountingHasher {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.1 += bytes.len();
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Writes compact JSON. It sees no field of JSON that is kept as text, and those cost nothing more.
struct CountingFields<'a>(&'a mut usize);

impl Formatter for CountingFields<'_> {
    fn end_object_value<W: Write + ?Sized>(&mut self, _: &mut W) -> io::Result<()> {
        *self.0 += 1;
        Ok(())
    }
}

pub fn measure(value: &impl Serialize) -> Measure {
    let (mut text, mut fields) = (CountingHasher(Hasher::default(), 0), 0);
    let buffered = BufWriter::new(&mut text);
    // A value that cannot be encoded fails later, when it is stored.
    value.serialize(&mut Serializer::with_formatter(buffered, CountingFields(&mut fields))).ok();
    Measure { digest: text.0.finish(), size: text.1 + fields * FIELD_OVERHEAD }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::base::json::Json;

    #[test]
    fn only_parsed_fields_weigh_more_than_their_text() {
        let value = json!({"a": {"b": [1, 2]}});
        let (text, parsed, raw) = (value.to_string(), measure(&value), measure(&Json::of(&value)));
        assert_eq!([parsed.digest, raw.digest], [Digest::of(&text); 2]);
        assert_eq!([parsed.size, raw.size], [text.len() + 2 * FIELD_OVERHEAD, text.len()]);
    }
}
