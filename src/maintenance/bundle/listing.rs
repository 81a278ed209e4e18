//! The files that a bundle or another store has, so that the next bundle can leave them out.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use futures_util::StreamExt;

use super::import::dry_run_import;
use super::summary::ListedFile;
use crate::artifacts::Pin;
use crate::base::{Error, Result, blocking, json};
use crate::config::{Config, PERSONAL_SUFFIX};
use crate::maintenance::inventory;
use crate::mirror::Mirror;
use crate::store::PinName;
use crate::verify::Digest;

/// This is about half a million releases in `ls --json`.
const MAX_LIST_SIZE: u64 = 256 << 20;

/// What the other side of an air gap has already.
#[derive(Default)]
pub struct HeldElsewhere(HashMap<Digest, Vec<ListedFile>>);

impl HeldElsewhere {
    /// Adds the files listed at `path`, which is a bundle or the output of `ls --json`.
    pub async fn add(&mut self, mirror: &Arc<Mirror>, path: &Path) -> Result<()> {
        let unreadable = |cause| Error::store(format!("cannot read it: {cause}"));
        let path = path.to_owned();
        let read = blocking(move || {
            let mut file = std::fs::File::open(path).map_err(unreadable)?;
            let mut start = Vec::new();
            (&mut file).take(64).read_to_end(&mut start).map_err(unreadable)?;
            // A byte-order mark, the zeros of UTF-16 and white space may stand before the bracket.
            let is_filler = |byte: &&u8| b"\xEF\xBB\xBF\xFE\xFF\0 \t\r\n".contains(byte);
            let is_list = start.iter().find(|byte| !is_filler(byte)) == Some(&b'[');
            let whole = std::io::Cursor::new(start).chain(file);
            if !is_list {
                return Ok(Err(whole));
            }
            let mut bytes = Vec::new();
            whole.take(MAX_LIST_SIZE).read_to_end(&mut bytes).map_err(unreadable)?;
            let listed: Vec<ListedFile> =
                json::parse(&bytes).map_err(|error| error.about("it is not from `ls --json`"))?;
            Ok(Ok(listed))
        });
        let hint = "it must be a bundle, or the output of `ls --json`";
        let listed = match read.await? {
            Ok(listed) => listed,
            Err(bundle) => {
                dry_run_import(mirror, bundle).await.map_err(|error| error.about(hint))?.1
            }
        };
        for one in listed.into_iter().filter(|one| !matches!(&*one.state, "evicted" | "damaged")) {
            if let Some(digest) = one.sha256 {
                self.0.entry(digest).or_default().push(one);
            }
        }
        Ok(())
    }

    /// The pins among `names` that the other side has, the latest first. A bundle that never
    /// arrived is likeliest to be a recent one, so the latest pins are the best to record.
    pub(super) async fn among(&self, mirror: &Mirror, names: &[PinName]) -> Result<Vec<PinName>> {
        if self.0.is_empty() {
            return Ok(Vec::new());
        }
        let mut held = BTreeSet::new();
        let mut pins = inventory::read_pins(&mirror.store, names.to_vec());
        while let Some((name, pin)) = pins.next().await {
            let pin = pin?;
            if self.has(&mirror.config, &name, &pin) {
                held.insert((Reverse(pin.pinned), name));
            }
        }
        Ok(held.into_iter().map(|(_, name)| name).collect())
    }

    /// Whether the other side has this pin. A pin with a signature that is missing there does not
    /// count.
    fn has(&self, config: &Config, name: &PinName, pin: &Pin) -> bool {
        // An import may have stored the pin under an upstream that only the other side lists.
        let is_same_upstream = |theirs: &str| {
            let is_only_theirs = !config.upstreams.iter().any(|ours| ours.has_supplied(theirs));
            theirs == name.upstream
                || is_only_theirs
                    && theirs.ends_with(PERSONAL_SUFFIX) == name.upstream.ends_with(PERSONAL_SUFFIX)
        };
        self.0.get(&pin.sha256).into_iter().flatten().any(|theirs| {
            is_same_upstream(&theirs.upstream)
                && theirs.platform == name.variant
                && theirs.reference == inventory::label(config, name)
                && pin.signers().iter().all(|signer| theirs.signers.contains(signer))
        })
    }
}
