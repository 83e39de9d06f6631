//! A client's socket, with what it holds for as long as it is open, even as a tunnel.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::{Sleep, sleep};

use super::connection_table::Slot;
use super::intake::Intake;
use super::unreadable::explain_parser_refusal;
use crate::buffers::Budget;
use crate::tls::SEND_BUFFER_BYTES;

/// Copying a head and a small body together costs less than having the kernel gather them.
const JOIN_UP_TO: usize = 16 * 1024;

/// Enough for the head of most requests, so that it takes one read.
const READ_AHEAD_BYTES: usize = 8 * 1024;

const LINGER: Duration = Duration::from_secs(2);

pub struct Socket<S = TcpStream> {
    pub stream: S,
    pub slot: Slot,
    pub intake: Intake,
    is_tls: bool,
    /// Set while what the client is still sending is thrown away, before the socket is closed.
    lingering: Option<Pin<Box<Sleep>>>,
    /// What `read_ahead` has read, and the next read gets.
    ahead: Bytes,
    /// A shutdown waits until this is dropped.
    draining: watch::Receiver<()>,
}

impl Socket {
    pub fn new(
        stream: TcpStream,
        slot: Slot,
        budget: Arc<Budget>,
        draining: watch::Receiver<()>,
    ) -> Self {
        let intake = Intake::Http1 { budget, was_filled: false };
        Self { stream, slot, intake, is_tls: false, lingering: None, ahead: Bytes::new(), draining }
    }

    /// The first bytes that the client sends. A peek would cost one more system call.
    pub async fn read_ahead(&mut self) -> io::Result<&[u8]> {
        poll_fn(|cx| self.stream.poll_read_ready(cx)).await?;
        let mut start = Vec::with_capacity(READ_AHEAD_BYTES);
        self.stream.read_buf(&mut start).await?;
        self.ahead = start.into();
        Ok(&self.ahead)
    }

    pub async fn secure(
        self,
        acceptor: tokio_rustls::TlsAcceptor,
    ) -> io::Result<Socket<tokio_rustls::server::TlsStream<TcpStream>>> {
        let limit =
            |tls: &mut rustls::ServerConnection| tls.set_buffer_limit(Some(SEND_BUFFER_BYTES));
        Ok(Socket {
            stream: acceptor.accept_with(self.stream, limit).await?,
            intake: self.intake,
            is_tls: true,
            lingering: None,
            slot: self.slot,
            ahead: Bytes::new(),
            draining: self.draining,
        })
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Socket<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        if self.ahead.is_empty() {
            let Self { intake, stream, .. } = &mut *self;
            ready!(intake.poll_read(stream, cx, buf))?;
        } else {
            let length = self.ahead.len().min(buf.remaining());
            buf.put_slice(&self.ahead.split_to(length));
        }
        self.slot.activity.note_read(&buf.filled()[before..]);
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncWrite for Socket<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.as_mut().poll_write_vectored(cx, &[io::IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        thread_local!(static JOINED: RefCell<Vec<u8>> = RefCell::default());
        if let [head] = bufs
            && head.starts_with(b"HTTP/1.1 4")
            && self.slot.activity.is_in_head()
            && let Some(explained) = explain_parser_refusal(head)
        {
            // The connection closes after this, and a write so small is taken whole.
            ready!(Pin::new(&mut self.stream).poll_write(cx, &explained))?;
            return Poll::Ready(Ok(head.len()));
        }
        let stream = Pin::new(&mut self.stream);
        let written = match bufs {
            [only] => stream.poll_write(cx, only),
            _ if bufs.iter().map(|buf| buf.len()).sum::<usize>() > JOIN_UP_TO => {
                stream.poll_write_vectored(cx, bufs)
            }
            _ => JOINED.with_borrow_mut(|joined| {
                joined.clear();
                bufs.iter().for_each(|buf| joined.extend_from_slice(buf));
                stream.poll_write(cx, joined)
            }),
        };
        self.slot.activity.note_write(written.is_ready());
        written
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    /// Closing a socket with unread bytes resets it, and the client could then lose the answer that
    /// refused its upload. So one that is still sending gets a moment to read that.
    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self { stream, lingering, slot, is_tls, .. } = &mut *self;
        if lingering.is_none() {
            // A tunnel's client may go on sending to the app.
            if slot.activity.is_tunnel() {
                return Pin::new(stream).poll_shutdown(cx);
            }
            if *is_tls {
                ready!(Pin::new(&mut *stream).poll_shutdown(cx))?;
            }
            // The socket is dropped next, which for plain TCP says as much as a shutdown.
            if poll_discard(stream, cx) != Poll::Ready(true) {
                return Poll::Ready(Ok(()));
            }
            if !*is_tls {
                ready!(Pin::new(&mut *stream).poll_shutdown(cx))?;
            }
        }
        let deadline = lingering.get_or_insert_with(|| Box::pin(sleep(LINGER)));
        while deadline.as_mut().poll(cx).is_pending() && ready!(poll_discard(stream, cx)) {}
        Poll::Ready(Ok(()))
    }
}

/// Throws away some of what the client has sent. Says whether it may send more.
fn poll_discard(stream: &mut (impl AsyncRead + Unpin), cx: &mut Context<'_>) -> Poll<bool> {
    let mut unwanted = [MaybeUninit::uninit(); 8 * 1024];
    let mut buf = ReadBuf::uninit(&mut unwanted);
    let outcome = ready!(Pin::new(stream).poll_read(cx, &mut buf));
    Poll::Ready(outcome.is_ok() && !buf.filled().is_empty())
}
