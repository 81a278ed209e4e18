//! Keeps one copy of a large response's body, however many clients it is being sent to.

use std::sync::Arc;

use bytes::Bytes;

use crate::base::InUse;
use crate::verify::Digest;

type Bodies = InUse<Digest, Bytes>;

static BEING_SENT: Bodies = InUse::new();

struct SharedBody(Arc<Bytes>);

impl AsRef<[u8]> for SharedBody {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// Returns the same bytes and their digest. If those bytes are in memory already, `body` is freed.
/// Blocks for as long as hashing takes.
pub fn share(body: Bytes) -> (Bytes, Digest) {
    let digest = Digest::of(&body);
    if body.len() < Bodies::MIN_SIZE {
        return (body, digest);
    }
    (Bytes::from_owner(SharedBody(BEING_SENT.share(digest, body))), digest)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equal_bodies_are_one_copy_that_goes_with_its_last_user() {
        let [(first, digest), (second, _), (other, _)] =
            [1, 1, 2].map(|byte| share(vec![byte; Bodies::MIN_SIZE].into()));
        assert_eq!(first.as_ptr(), second.as_ptr());
        assert_eq!((second.first(), other.first()), (Some(&1), Some(&2)));
        drop((first, second));
        assert!(BEING_SENT.get(&digest).is_none());
    }
}
