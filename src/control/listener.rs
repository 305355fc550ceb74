//! Listening sockets, and a bounded number of threads for their clients.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read};
use std::net::TcpListener;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::{DirBuilderExt, FileTypeExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::Duration;

use laneway_config::Control;
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

use super::daemon::DaemonHandle;
use super::{metrics, socket};

/// Of each kind. A new client displaces the oldest, so stuck ones cannot lock others out.
const MAX_CLIENTS: usize = 32;
/// For a client to send, or to take, anything at all.
const PATIENCE: Duration = Duration::from_secs(10);

/// Where a router listens unless told otherwise: the first for this user's own, then the system's.
pub(super) fn default_sockets() -> Vec<PathBuf> {
    let own = std::env::var_os("XDG_RUNTIME_DIR").filter(|_| !rustix::process::geteuid().is_root());
    own.map(PathBuf::from)
        .into_iter()
        .chain(["/run".into()])
        .map(|folder| folder.join("laneway/control.sock"))
        .collect()
}

/// The listening sockets for control and for metrics. The control socket's file is removed when
/// this is dropped.
#[derive(Default)]
pub struct Listeners {
    control: Option<(UnixListener, PathBuf)>,
    metrics: Option<TcpListener>,
}

impl Listeners {
    /// The error gives the cause and the cure.
    pub fn bind(config: &Control) -> Result<Self, String> {
        let mut listeners = Self::default();
        let path = config.socket.clone().unwrap_or_else(|| default_sockets().remove(0));
        match bind_privately(&path) {
            Ok(listener) => listeners.control = Some((listener, path)),
            Err(error) if config.socket.is_some() => {
                return Err(format!(
                    "cannot listen at {}: {error}; choose another `control.socket`",
                    path.display()
                ));
            }
            Err(error) => log::info!(
                "there is no control socket at {}: {error}; set `control.socket` to have one",
                path.display()
            ),
        }
        if let Some(address) = config.metrics {
            let cannot = |error| {
                format!("cannot listen at {address}: {error}; choose another `control.metrics`")
            };
            let listener = TcpListener::bind(address).map_err(cannot)?;
            log::info!("metrics at http://{}/metrics", listener.local_addr().map_err(cannot)?);
            listeners.metrics = Some(listener);
        }
        Ok(listeners)
    }

    /// Call this once DPDK has started, so that the threads keep off the forwarding CPUs.
    pub fn serve(&self, daemon_handle: &DaemonHandle) -> io::Result<()> {
        if let Some((listener, _)) = &self.control {
            let listener = listener.try_clone()?;
            accept_on_thread(
                "control",
                move || listener.accept().map(|client| client.0),
                socket::serve,
                daemon_handle.clone(),
            )?;
        }
        if let Some(listener) = &self.metrics {
            let listener = listener.try_clone()?;
            accept_on_thread(
                "metrics",
                move || listener.accept().map(|client| client.0),
                metrics::serve::<std::net::TcpStream>,
                daemon_handle.clone(),
            )?;
        }
        Ok(())
    }
}

impl DaemonHandle {
    /// Answers `client` as if it had come to the control socket.
    pub fn serve_control(&self, client: &UnixStream) {
        let _ = super::socket::serve(client, self);
    }

    /// Answers `client` as if it had come to the metrics' port.
    pub fn serve_metrics(&self, client: &UnixStream) {
        let _ = super::metrics::serve::<UnixStream>(client, self);
    }
}

impl Drop for Listeners {
    fn drop(&mut self) {
        if let Some((_, path)) = &self.control {
            let _ = std::fs::remove_file(path);
        }
    }
}

fn bind_privately(path: &Path) -> io::Result<UnixListener> {
    if let Ok(there) = path.symlink_metadata() {
        match UnixStream::connect(path) {
            // Left by a router that was killed.
            Err(error)
                if error.kind() == ErrorKind::ConnectionRefused
                    && there.file_type().is_socket() =>
            {
                std::fs::remove_file(path)?
            }
            Ok(_) => return Err(io::Error::other("another router is using it")),
            Err(_) => return Err(io::Error::other("something else is there")),
        }
    }
    std::fs::DirBuilder::new().recursive(true).mode(0o700).create(path.parent().unwrap_or(path))?;
    let socket: OwnedFd = rustix::net::socket_with(
        AddressFamily::UNIX,
        SocketType::STREAM,
        SocketFlags::CLOEXEC,
        None,
    )?;
    // Before the file exists, so that there is no moment at which others could connect.
    rustix::fs::fchmod(&socket, rustix::fs::Mode::RUSR | rustix::fs::Mode::WUSR)?;
    rustix::net::bind(&socket, &SocketAddrUnix::new(path)?)?;
    rustix::net::listen(&socket, 128)?;
    Ok(socket.into())
}

fn accept_on_thread<S>(
    name: &'static str,
    accept: impl Fn() -> io::Result<S> + Send + 'static,
    serve: fn(&S, &DaemonHandle) -> io::Result<()>,
    daemon_handle: DaemonHandle,
) -> io::Result<()>
where
    S: AsFd + Read + Send + Sync + 'static,
{
    let thread = move || std::thread::Builder::new().name(name.to_owned());
    let accepting = move || {
        let mut clients: VecDeque<Weak<S>> = VecDeque::new();
        loop {
            // Paced, so that a storm of connections takes little of a CPU that an lcore may share.
            std::thread::sleep(Duration::from_millis(1));
            let Ok(client) = accept().map(Arc::new) else { continue };
            clients.retain(|client| client.strong_count() > 0);
            if clients.len() >= MAX_CLIENTS
                && let Some(oldest) = clients.pop_front().and_then(|oldest| oldest.upgrade())
            {
                let _ = rustix::net::shutdown(&*oldest, rustix::net::Shutdown::Both);
            }
            clients.push_back(Arc::downgrade(&client));
            let daemon_handle = daemon_handle.clone();
            let _ = thread().spawn(move || {
                set_socket_timeout(&*client, Timeout::Recv, Some(PATIENCE))?;
                set_socket_timeout(&*client, Timeout::Send, Some(PATIENCE))?;
                serve(&client, &daemon_handle)
            });
        }
    };
    thread().spawn(accepting).map(drop)
}
