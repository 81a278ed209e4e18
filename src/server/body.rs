//! A response body: bytes in memory, or a file as it is read.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::stream::BoxStream;
use hyper::body::{Frame, SizeHint};
use tracing::Span;

use super::connection::BusyGuard;
use super::delivery::Delivery;
use crate::base::{Error, Result};

pub enum Body {
    Whole(Bytes),
    File(Box<FileBody>),
}

pub struct FileBody {
    chunks: BoxStream<'static, Result<Bytes>>,
    /// The delivery counts the bytes sent, and records the audit event when it is dropped.
    delivery: Delivery,
    /// The request's span. hyper reads the body after the handler has returned.
    span: Span,
    /// Set while the mirror waits for the next chunk, so that the client does not count as stalled.
    waiting: Option<BusyGuard>,
}

impl Body {
    pub fn empty() -> Body {
        Body::Whole(Bytes::new())
    }

    pub fn file(chunks: BoxStream<'static, Result<Bytes>>, delivery: Delivery) -> Body {
        Body::File(Box::new(FileBody { chunks, delivery, span: Span::current(), waiting: None }))
    }

    pub fn size_in_memory(&self) -> Option<u64> {
        match self {
            Body::Whole(bytes) => Some(bytes.len() as u64),
            Body::File(_) => None,
        }
    }
}

impl FileBody {
    fn poll_chunk(&mut self, context: &mut Context<'_>) -> Poll<Option<Result<Bytes>>> {
        let polled = self.span.in_scope(|| self.chunks.as_mut().poll_next(context));
        let Poll::Ready(next) = polled else {
            self.waiting.get_or_insert_with(|| self.delivery.connection.wait());
            return Poll::Pending;
        };
        self.waiting = None;
        self.delivery.connection.made_progress();
        match &next {
            Some(Ok(chunk)) => self.delivery.add(chunk.len()),
            // hyper cuts the connection or resets the stream, so no client sees a clean end.
            Some(Err(error)) => self.delivery.failure = Some(error.clone()),
            // The file has ended. The audit log counts it as served only if `size` equals `sent`.
            None => self.delivery.size = Some(self.delivery.sent),
        }
        Poll::Ready(next)
    }
}

impl hyper::body::Body for Body {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>>>> {
        match self.get_mut() {
            Body::Whole(bytes) => {
                Poll::Ready((!bytes.is_empty()).then(|| Ok(Frame::data(std::mem::take(bytes)))))
            }
            Body::File(file) => file.poll_chunk(context).map_ok(Frame::data),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.size_in_memory() == Some(0)
    }

    fn size_hint(&self) -> SizeHint {
        self.size_in_memory().map_or_else(SizeHint::default, SizeHint::with_exact)
    }
}
