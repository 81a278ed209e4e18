//! The few operations that the store needs, the same on every object_store backend.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use object_store::Error::{AlreadyExists, Generic, NotFound, Precondition};
use object_store::path::Path;
use object_store::{
    GetResult, GetResultPayload, ObjectStore, ObjectStoreExt, PutMode, UpdateVersion,
    WriteMultipart,
};
use parking_lot::RwLock;
use tokio_util::io::ReaderStream;

use super::Key;
use super::faults::Fault;
use crate::base::{Clock, Error, Result, Time, blocking, causes};
use crate::verify::Verified;

/// Only the 404 of a read is sure to have a body.
const READ: &str = "read";

pub type Chunks = BoxStream<'static, Result<Bytes>>;

#[derive(Clone, Debug)]
pub struct StoredObject {
    pub key: Key,
    pub size: u64,
    pub modified: Time,
}

/// An object's content, with what a conditional write needs to know of it.
pub struct Versioned {
    pub bytes: Bytes,
    version: UpdateVersion,
}

#[derive(Clone)]
pub struct Objects {
    /// Replaced when the credentials or the proxy change.
    pub backend: Arc<RwLock<Arc<dyn ObjectStore>>>,
    pub is_bucket: bool,
    /// The folder or URL, for messages.
    pub place: Arc<str>,
    pub part_size: usize,
    pub max_record_len: u64,
    pub max_key_len: usize,
}

fn path(key: &Key) -> Result<Path> {
    Path::parse(key.as_str()).map_err(|cause| Error::internal(format!("bad store key: {cause}")))
}

impl Objects {
    fn backend(&self) -> Arc<dyn ObjectStore> {
        Arc::clone(&self.backend.read())
    }

    /// Turns a backend's error into the mirror's. It is transient unless it has a remedy.
    fn failure(&self, action: &str, key: &Key, cause: &object_store::Error) -> Error {
        let text = causes(cause);
        let fault = Fault::of(&text);
        let message =
            format!("cannot {action} {key} in the store at {}: {}", self.place, fault.summary());
        let mut error = match fault.remedy() {
            Some(remedy) => Error::store(format!("{message}; {remedy}")),
            None => Error::store(message).transient(),
        };
        error.retry_after = fault.is_throttling().then_some(Duration::from_secs(1));
        error
    }

    fn found<T>(
        &self,
        action: &str,
        key: &Key,
        result: object_store::Result<T>,
    ) -> Result<Option<T>> {
        let is_absence = |cause: &object_store::Error| {
            matches!(cause, NotFound { .. })
                && Fault::of(&causes(cause)).is_absence(self.is_bucket && action == READ)
        };
        match result {
            Ok(value) => Ok(Some(value)),
            Err(cause) if is_absence(&cause) => Ok(None),
            Err(cause) => Err(self.failure(action, key, &cause)),
        }
    }

    pub async fn get(&self, key: &Key) -> Result<Option<Bytes>> {
        let read = self.read(key, self.backend().get(&path(key)?).await).await?;
        Ok(read.map(|read| read.bytes))
    }

    /// Like [`Objects::get`], for a record whose absence matters. An empty 404 may come from a load
    /// balancer, which could not give a listing, so a listing has to confirm it.
    pub async fn get_versioned(&self, key: &Key) -> Result<Option<Versioned>> {
        let answer = self.backend().get(&path(key)?).await;
        if !answer.as_ref().is_err_and(|cause| Fault::of(&causes(cause)).is_empty_404()) {
            return self.read(key, answer).await;
        }
        if self.list(&key.parent()).await?.iter().all(|object| object.key != *key) {
            return Ok(None);
        }
        // The object may have been created a moment ago.
        let read = self.read(key, self.backend().get(&path(key)?).await).await?;
        let message = format!("the store at {} lists {key}, but answers 404 for it", self.place);
        read.ok_or_else(|| Error::store(message).transient()).map(Some)
    }

    /// An oversized object comes back empty, which reads as a damaged record.
    async fn read(
        &self,
        key: &Key,
        answer: object_store::Result<GetResult>,
    ) -> Result<Option<Versioned>> {
        let Some(object) = self.found(READ, key, answer)? else { return Ok(None) };
        let meta = &object.meta;
        let version = UpdateVersion { e_tag: meta.e_tag.clone(), version: meta.version.clone() };
        let bytes =
            if meta.size > self.max_record_len { Ok(Bytes::new()) } else { object.bytes().await };
        Ok(self.found(READ, key, bytes)?.map(|bytes| Versioned { bytes, version }))
    }

    pub async fn stream(&self, key: &Key) -> Result<Option<(u64, Chunks)>> {
        let object = self.found(READ, key, self.backend().get(&path(key)?).await)?;
        let (objects, key) = (self.clone(), key.clone());
        let failure = move |cause| objects.failure(READ, &key, &cause);
        Ok(object.map(|mut object| {
            let size = object.meta.size;
            // object_store would read a local file 8 KiB at a time.
            if let GetResultPayload::File(file, _) = object.payload {
                let chunks = ReaderStream::with_capacity(tokio::fs::File::from_std(file), 1 << 20);
                let generic = |cause| Generic { store: "disk", source: Box::new(cause) };
                object.payload = GetResultPayload::Stream(chunks.map_err(generic).boxed());
            }
            (size, object.into_stream().map_err(failure).boxed())
        }))
    }

    pub async fn size(&self, key: &Key) -> Result<Option<u64>> {
        Ok(self.found("find", key, self.backend().head(&path(key)?).await)?.map(|meta| meta.size))
    }

    pub async fn put(&self, key: &Key, bytes: Bytes) -> Result<()> {
        let written = self.backend().put(&path(key)?, bytes.into()).await;
        written.map(drop).map_err(|cause| self.failure("write", key, &cause))
    }

    /// Writes only if the key is free. Returns the object's content afterwards, whoever wrote it.
    pub async fn create(&self, key: &Key, bytes: Bytes) -> Result<Bytes> {
        // S3 also says "exists" while another writer's request is still in flight. That write may
        // yet fail, so if there is nothing to read, pause and try again.
        for pause in [0, 20, 100, 400] {
            Clock::default().pause(Duration::from_millis(pause)).await;
            let options = PutMode::Create.into();
            match self.backend().put_opts(&path(key)?, bytes.clone().into(), options).await {
                Ok(_) => return Ok(bytes),
                Err(AlreadyExists { .. } | Precondition { .. }) => {
                    if let Some(winner) = self.get(key).await? {
                        return Ok(winner);
                    }
                }
                // GCS throttles the loser of a race, and any failure may hide a winner.
                Err(cause) => {
                    let winner = self.get(key).await.ok().flatten();
                    return winner.ok_or_else(|| self.failure("write", key, &cause));
                }
            }
        }
        Err(Error::store(format!("{key} exists in the store at {} but cannot be read", self.place))
            .transient())
    }

    /// Writes to a bucket only if the object is still `seen`, and returns whether it was.
    pub async fn swap(&self, key: &Key, seen: Option<&Versioned>, bytes: Bytes) -> Result<bool> {
        let Some(seen) = seen else { return Ok(self.create(key, bytes.clone()).await? == bytes) };
        let options = PutMode::Update(seen.version.clone()).into();
        let cause = match self.backend().put_opts(&path(key)?, bytes.into(), options).await {
            Ok(_) => return Ok(true),
            Err(cause) => cause,
        };
        // Any failure may hide another writer, or a lost reply. And a 412 for an object that has
        // not changed is a failure, for which trying again at once would be no use.
        match self.get(key).await {
            Ok(current) if current.as_ref() != Some(&seen.bytes) => Ok(false),
            _ => Err(self.failure("write", key, &cause)),
        }
    }

    /// Whether the bucket refuses to replace a version of `key` that it does not have.
    pub async fn checks_versions(&self, key: &Key) -> Result<bool> {
        let wrong =
            UpdateVersion { e_tag: Some(format!("\"{:032}\"", 1)), version: Some("1".into()) };
        match self.backend().put_opts(&path(key)?, "".into(), PutMode::Update(wrong).into()).await {
            Ok(_) => Ok(false),
            Err(Precondition { .. }) => Ok(true),
            Err(cause) => Err(self.failure("conditionally replace", key, &cause)),
        }
    }

    pub async fn delete(&self, key: &Key) -> Result<()> {
        self.found("delete", key, self.backend().delete(&path(key)?).await).map(drop)
    }

    /// Lists everything below `folder`, in no particular order.
    pub async fn list(&self, folder: &Key) -> Result<Vec<StoredObject>> {
        let objects = self.backend().list(Some(&path(folder)?)).map_ok(|meta| StoredObject {
            key: Key::raw(meta.location),
            size: meta.size,
            modified: SystemTime::from(meta.last_modified).into(),
        });
        objects.try_collect().await.map_err(|cause| self.failure("list", folder, &cause))
    }

    /// The folders right inside `folder`.
    pub async fn folders(&self, folder: &Key) -> Result<Vec<Key>> {
        let listed = self.backend().list_with_delimiter(Some(&path(folder)?)).await;
        let listed = listed.map_err(|cause| self.failure("list", folder, &cause))?;
        Ok(listed.common_prefixes.into_iter().map(Key::raw).collect())
    }

    /// Holds at most three parts in memory, and leaves nothing behind when it fails.
    pub async fn upload(&self, key: &Key, verified: &Verified) -> Result<()> {
        let file = verified.file();
        let size = verified.size();
        if size <= self.part_size as u64 {
            return self.put(key, read_part(file, 0, size).await?).await;
        }
        let failure = |cause| self.failure("write", key, &cause);
        let upload = self.backend().put_multipart(&path(key)?).await.map_err(failure)?;
        let mut writer = WriteMultipart::new_with_chunk_size(upload, self.part_size);
        let parts = async {
            for offset in (0..size).step_by(self.part_size) {
                let part =
                    read_part(file, offset, (size - offset).min(self.part_size as u64)).await?;
                writer.wait_for_capacity(2).await.map_err(failure)?;
                writer.put(part);
            }
            Ok(())
        };
        if let Err(error) = parts.await {
            writer.abort().await.ok();
            return Err(error);
        }
        writer.finish().await.map(drop).map_err(failure)
    }
}

async fn read_part(file: &Arc<File>, offset: u64, length: u64) -> Result<Bytes> {
    // The buffer is allocated before moving to the blocking pool. Allocated there, each thread's
    // allocator arena would hold on to a few parts' worth of memory.
    let (file, mut part) = (Arc::clone(file), vec![0; length as usize]);
    blocking(move || {
        file.read_exact_at(&mut part, offset)
            .map_err(|cause| Error::store(format!("cannot read a spooled file: {cause}")))?;
        Ok(part.into())
    })
    .await
}
