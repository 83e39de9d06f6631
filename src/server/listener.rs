//! The listening socket.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

const BACKLOG: u32 = 4096;

pub fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    bind(address, false).map_err(|error| {
        io::Error::new(error.kind(), format!("cannot listen on {address}: {error}"))
    })
}

/// One listener for each worker, among which the kernel spreads new connections. The first was
/// bound alone, so an address that another process has is still an error.
pub fn share(first: TcpListener, count: usize) -> io::Result<Vec<std::net::TcpListener>> {
    let address = first.local_addr()?;
    if count > 1 {
        rustix::net::sockopt::set_socket_reuseport(&first, true)?;
    }
    let others = (1..count).map(|_| bind(address, true));
    [Ok(first)].into_iter().chain(others).map(|listener| listener?.into_std()).collect()
}

fn bind(address: SocketAddr, is_shared: bool) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.set_reuseport(is_shared)?;
    // Accepted sockets inherit these two. The first ends tunnels whose client has vanished.
    socket.set_keepalive(true)?;
    socket.set_nodelay(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

pub async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok(accepted) => return accepted,
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            // Most likely out of file descriptors, which trying again at once would not cure.
            Err(cause) => {
                tracing::error!(%cause, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(250)).await;
            }
        }
    }
}

/// Closes a listener, and returns the connections that were waiting in it, which would be reset.
pub fn close(listener: TcpListener) -> Vec<(TcpStream, SocketAddr)> {
    let Ok(listener) = listener.into_std() else { return Vec::new() };
    let waiting = std::iter::from_fn(|| listener.accept().ok()).take(BACKLOG as usize);
    let adopt = |(stream, peer): (std::net::TcpStream, _)| {
        stream.set_nonblocking(true).ok()?;
        Some((TcpStream::from_std(stream).ok()?, peer))
    };
    waiting.filter_map(adopt).collect()
}

/// The usual soft limit of 1024 descriptors would be reached at 500 connections.
pub fn raise_descriptor_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    // Where this is not allowed, the lower limit stays, and running into it is logged.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}
