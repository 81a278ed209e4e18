//! Lets the kernel send a file to a plain HTTP/1 client, without two copies through this process.
//!
//! hyper writes only bytes, so a body gives hyper a *placeholder*: a slice of one shared buffer
//! that nothing reads. The socket recognises a placeholder by its address, and sends a span of the
//! file instead. This relies on hyper passing slices on uncopied. If hyper ever copied a slice, the
//! placeholder would be dropped unsent, and the socket would refuse all further writes.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, IoSlice, Write};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::service::chunks::MAX_SPAN_LEN;

/// A smaller document is copied more quickly than it is sent with a second system call.
const MIN_MEMORY_FILE_SIZE: usize = 64 << 10;
/// Each [`MemoryFile`] takes a file descriptor, and a second copy of its document.
static MEMORY_FILE_PERMITS: Semaphore = Semaphore::const_new(16);
/// The buffer's pages are never touched, and so take no memory.
static PLACEHOLDERS: LazyLock<Vec<u8>> = LazyLock::new(|| vec![0; MAX_SPAN_LEN as usize]);

struct FileSpan {
    file: Arc<File>,
    offset: u64,
    length: usize,
}

/// The spans that one connection has yet to send, in the order of their placeholders.
#[derive(Default)]
pub struct FileSpans {
    waiting: Mutex<VecDeque<FileSpan>>,
    sent: AtomicU64,
    has_dropped_placeholder: AtomicBool,
}

struct Placeholder {
    spans: Arc<FileSpans>,
    /// The value that [`FileSpans::sent`] reaches when this span has been sent.
    number: u64,
    length: usize,
}

impl AsRef<[u8]> for Placeholder {
    fn as_ref(&self) -> &[u8] {
        &PLACEHOLDERS[..self.length]
    }
}

impl Drop for Placeholder {
    fn drop(&mut self) {
        if self.spans.sent.load(Relaxed) < self.number {
            self.spans.has_dropped_placeholder.store(true, Relaxed);
        }
    }
}

impl FileSpans {
    /// Queues a span. The placeholder must be the next chunk of this connection's body, and
    /// `length` must be from one byte to [`MAX_SPAN_LEN`].
    pub fn placeholder(self: &Arc<Self>, file: &Arc<File>, offset: u64, length: usize) -> Bytes {
        let mut waiting = self.waiting.lock();
        waiting.push_back(FileSpan { file: Arc::clone(file), offset, length });
        let number = self.sent.load(Relaxed) + waiting.len() as u64;
        Bytes::from_owner(Placeholder { spans: Arc::clone(self), number, length })
    }
}

/// A document's bytes as a file in memory.
pub struct MemoryFile {
    pub file: Arc<File>,
    _permit: SemaphorePermit<'static>,
}

impl MemoryFile {
    /// Returns `None` if the document is too small or too large, or if no permit is free.
    pub fn of(body: &[u8]) -> Option<MemoryFile> {
        let is_worth_it = (MIN_MEMORY_FILE_SIZE..=MAX_SPAN_LEN as usize).contains(&body.len());
        let permit = is_worth_it.then(|| MEMORY_FILE_PERMITS.try_acquire().ok())??;
        let mut file = system::file_in_memory().ok()?;
        file.write_all(body).ok().map(|()| MemoryFile { file: Arc::new(file), _permit: permit })
    }
}

/// A socket that sends spans in place of their placeholders.
pub struct Socket {
    stream: TcpStream,
    spans: Arc<FileSpans>,
    is_tuned: bool,
}

/// A slice's offset in the placeholder buffer, or `None` for ordinary bytes.
fn position(slice: &[u8]) -> Option<usize> {
    let position = slice.as_ptr().addr().checked_sub(PLACEHOLDERS.as_ptr().addr());
    position.filter(|position| *position < PLACEHOLDERS.len() && !slice.is_empty())
}

impl Socket {
    /// Returns no spans on a system without `sendfile`.
    pub fn new(stream: TcpStream) -> (Socket, Option<Arc<FileSpans>>) {
        let spans = Arc::<FileSpans>::default();
        let socket = Socket { stream, spans: Arc::clone(&spans), is_tuned: false };
        (socket, cfg!(target_os = "linux").then_some(spans))
    }

    fn send_span(&mut self, position: usize, length: usize) -> io::Result<usize> {
        let mut waiting = self.spans.waiting.lock();
        let span = waiting.front().ok_or_else(|| io::Error::other("a placeholder has no span"))?;
        if span.length == MAX_SPAN_LEN as usize && !std::mem::replace(&mut self.is_tuned, true) {
            system::keep_queue_short(&self.stream);
        }
        let send =
            || system::send_file(&self.stream, &span.file, span.offset + position as u64, length);
        let sent = self.stream.try_io(Interest::WRITABLE, send)?;
        if sent == 0 {
            return Err(io::Error::other("a stored file has been cut short"));
        }
        if position + sent >= span.length {
            waiting.pop_front();
            self.spans.sent.fetch_add(1, Relaxed);
        }
        Ok(sent)
    }
}

impl AsyncWrite for Socket {
    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if self.spans.has_dropped_placeholder.load(Relaxed) {
            return Poll::Ready(Err(io::Error::other("a placeholder was dropped unsent")));
        }
        let found =
            slices.iter().enumerate().find_map(|(index, one)| Some((index, position(one)?)));
        let Some((index, position)) = found else {
            return Pin::new(&mut self.stream).poll_write_vectored(context, slices);
        };
        let before = &slices[..index];
        loop {
            ready!(self.stream.poll_write_ready(context))?;
            let sent = if before.iter().all(|slice| slice.is_empty()) {
                self.send_span(position, slices[index].len())
            } else {
                self.stream.try_io(Interest::WRITABLE, || system::send_start(&self.stream, before))
            };
            if !sent.as_ref().is_err_and(|cause| cause.kind() == io::ErrorKind::WouldBlock) {
                return Poll::Ready(sent);
            }
        }
    }

    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

#[cfg(target_os = "linux")]
mod system {
    use rustix::fs::{MemfdFlags, memfd_create, sendfile};
    use socket2::SockRef;

    use super::*;

    pub fn file_in_memory() -> io::Result<File> {
        Ok(memfd_create("document", MemfdFlags::CLOEXEC)?.into())
    }

    pub fn send_file(
        to: &TcpStream,
        file: &File,
        mut offset: u64,
        len: usize,
    ) -> io::Result<usize> {
        Ok(sendfile(to, file, Some(&mut offset), len)?)
    }

    /// Sends the bytes before a span, such as headers, so that they can share a packet with it.
    pub fn send_start(to: &TcpStream, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        SockRef::from(to).send_vectored_with_flags(slices, libc::MSG_MORE | libc::MSG_NOSIGNAL)
    }

    /// Limits unsent data in the kernel. A long queue is sent bit by bit as the client acknowledges
    /// data. Over loopback that work falls to the client's core, and halves the rate.
    pub fn keep_queue_short(socket: &TcpStream) {
        SockRef::from(socket).set_tcp_notsent_lowat(16 << 10).ok();
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    use super::*;

    pub fn file_in_memory() -> io::Result<File> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn send_file(_: &TcpStream, _: &File, _: u64, _: usize) -> io::Result<usize> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn send_start(_: &TcpStream, _: &[IoSlice<'_>]) -> io::Result<usize> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn keep_queue_short(_: &TcpStream) {}
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    #[tokio::test]
    async fn a_placeholder_goes_out_as_its_span_or_not_at_all() {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let (mut socket, spans) = Socket::new(listener.accept().await.unwrap().0);
        let mut file = tempfile::tempfile().unwrap();
        let spans = spans.unwrap();
        file.write_all(b"0123456789").unwrap();
        let file = Arc::new(file);
        socket.write_all(&spans.placeholder(&file, 2, 3)).await.unwrap();
        let copied = spans.placeholder(&file, 5, 3).to_vec();
        assert!(socket.write_all(&copied).await.is_err());
        drop(socket);
        let mut got = String::new();
        client.read_to_string(&mut got).await.unwrap();
        assert_eq!(got, "234");
    }
}
