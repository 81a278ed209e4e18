//! The store's folder as an object_store backend.
//!
//! object_store reads, lists and deletes. Writing is done here, because a new file or folder must
//! get [its owner](super::owner) before anyone can find it.

use std::fmt;
use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures_util::stream::BoxStream;
use object_store::local::LocalFileSystem;
use object_store::path::Path as Location;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta,
    ObjectStore, PutMode, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};

use super::owner::stage_file;
use super::room::{Room, device_of};
use crate::base::tasks;

#[derive(Debug)]
pub struct LocalFolder {
    pub reader: LocalFileSystem,
    pub root: PathBuf,
    pub room: Arc<Room>,
}

/// Writes a file in one step, in a way that survives a power cut. Blocks.
pub fn write_file(
    path: &Path,
    may_replace: bool,
    fill: impl Fn(&File) -> io::Result<()>,
) -> io::Result<()> {
    let (file, staged) = stage_file(path)?;
    fill(&file)?;
    file.sync_all()?;
    if may_replace { staged.persist(path) } else { staged.persist_noclobber(path) }?;
    File::open(path.parent().unwrap_or(path))?.sync_all()
}

/// Why a write has failed, and what to try.
pub fn with_remedy(cause: &io::Error) -> String {
    let remedy = match cause.kind() {
        io::ErrorKind::PermissionDenied => {
            "run plugmirror as the owner of `data_dir`, and check that this user owns all of it"
        }
        _ => "check that `data_dir` is writable and has room",
    };
    format!("{cause}; {remedy}")
}

fn failure(text: String) -> Error {
    Error::Generic { store: "disk", source: text.into() }
}

fn unused_operation() -> Error {
    Error::NotSupported { source: "the store's folder is written only with `put`".into() }
}

impl fmt::Display for LocalFolder {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.reader.fmt(out)
    }
}

#[async_trait::async_trait]
impl ObjectStore for LocalFolder {
    async fn put_opts(
        &self,
        location: &Location,
        payload: PutPayload,
        options: PutOptions,
    ) -> Result<PutResult> {
        let may_replace = match options.mode {
            PutMode::Overwrite => true,
            PutMode::Create => false,
            PutMode::Update(_) => return Err(unused_operation()),
        };
        let (path, room) = (self.root.join(location.as_ref()), Arc::clone(&self.room));
        let write = move || {
            let fill = |mut file: &File| payload.iter().try_for_each(|part| file.write_all(part));
            let size = payload.content_length() as u64;
            match room.retry(|| device_of(&path), size, || write_file(&path, may_replace, fill)) {
                Ok(()) => Ok(PutResult { e_tag: None, version: None, extensions: <_>::default() }),
                Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists && path.exists() => {
                    let path = path.display().to_string();
                    Err(Error::AlreadyExists { path, source: cause.into() })
                }
                Err(cause) => Err(failure(with_remedy(&cause))),
            }
        };
        tasks::spawn_blocking(write).await.map_err(|cause| failure(cause.to_string()))?
    }

    async fn put_multipart_opts(
        &self,
        _: &Location,
        _: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        Err(unused_operation())
    }

    async fn copy_opts(&self, _: &Location, _: &Location, _: CopyOptions) -> Result<()> {
        Err(unused_operation())
    }

    async fn get_opts(&self, location: &Location, options: GetOptions) -> Result<GetResult> {
        self.reader.get_opts(location, options).await
    }

    fn delete_stream(
        &self,
        locations: BoxStream<'static, Result<Location>>,
    ) -> BoxStream<'static, Result<Location>> {
        self.reader.delete_stream(locations)
    }

    fn list(&self, prefix: Option<&Location>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.reader.list(prefix)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Location>) -> Result<ListResult> {
        self.reader.list_with_delimiter(prefix).await
    }
}
