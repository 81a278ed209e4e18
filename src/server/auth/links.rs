//! Signed links, for clients that send no credential with a download.
//!
//! A token is `EXPIRY.WHO.MAC`. It goes in the path, because clients reorder or drop queries.

use std::sync::Arc;

use aws_lc_rs::hmac;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use serde::{Deserialize, Serialize};

use crate::base::{Result, Secret, Time};
use crate::store::{Key, Store};

/// A client's name is cut to this length, so that a token fits in a path segment's 255 bytes.
const MAX_NAME_LEN: usize = 140;

pub const STORED_AT: &str = "keys/links.json";

#[derive(Clone)]
pub struct LinkKey(hmac::Key);

#[derive(Serialize, Deserialize)]
struct StoredLinkKey {
    hmac_sha256: String,
}

impl LinkKey {
    pub fn new(secret: &str) -> LinkKey {
        LinkKey(hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()))
    }

    pub fn random() -> Result<LinkKey> {
        Secret::random().map(|secret| LinkKey::new(secret.reveal()))
    }

    /// Reads the key that all replicas share from the store, and creates the key if there is none.
    pub async fn load_or_create(store: &Arc<Store>) -> Result<LinkKey> {
        let key = Key::raw(STORED_AT);
        store.send(&key).await?;
        let remedy = "if it is damaged, run `plugmirror verify --repair`";
        let stored = match store.read(&key).await.map_err(|error| error.followed_by(remedy))? {
            Some(stored) => stored,
            None => {
                let new = StoredLinkKey { hmac_sha256: Secret::random()?.reveal().to_owned() };
                store.commit(&key, &new, false).await?
            }
        };
        store.make_private(&key).await;
        Ok(LinkKey::new(&stored.hmac_sha256))
    }

    /// Returns a link's token. A `path` that ends in a slash covers every file in that folder.
    pub fn sign(&self, context: &str, path: &str, who: &str, expires: Time) -> String {
        let who = who.get(..who.floor_char_boundary(MAX_NAME_LEN)).unwrap_or_default();
        let claims = format!("{}.{}", expires.seconds() + 1, BASE64.encode(who));
        let mac = hmac::sign(&self.0, format!("{claims}\n{context}\n{path}").as_bytes());
        format!("{claims}.{}", BASE64.encode(mac))
    }

    /// Verifies a link's token, and returns the name of the client that it was signed for.
    pub fn open(
        &self,
        token: &str,
        context: &str,
        path: &[&str],
        now: Time,
    ) -> Result<String, &'static str> {
        let invalid = "this link is not valid for this file and context; ask the mirror for the file's location again";
        let (claims, mac) = token.rsplit_once('.').ok_or(invalid)?;
        let mac = BASE64.decode(mac).map_err(|_| invalid)?;
        let file = format!("{claims}\n{context}\n{}", path.join("/"));
        let folder = file.strip_suffix(path.last().ok_or(invalid)?).unwrap_or(&file);
        let is_signed = |text: &str| hmac::verify(&self.0, text.as_bytes(), &mac).is_ok();
        if !is_signed(&file) && !is_signed(folder) {
            return Err(invalid);
        }
        let (expires, who) = claims.split_once('.').ok_or(invalid)?;
        if expires.parse().is_ok_and(|expires: i64| now.seconds() < expires) {
            let name = BASE64.decode(who).map_err(|_| invalid)?;
            return String::from_utf8(name).map_err(|_| invalid);
        }
        Err("this link has expired; ask the mirror for the file's location again")
    }
}
