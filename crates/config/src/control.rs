//! Reading the `control` section.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use laneway_qos::settings::{Node, Result};

/// The room in a `sockaddr_un`.
const LONGEST_SOCKET_PATH: usize = 107;

/// The `control` section: where the control socket and the Prometheus metrics listen.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Control {
    /// `None` for the default place.
    pub socket: Option<PathBuf>,
    pub metrics: Option<SocketAddr>,
}

impl Control {
    pub(super) fn read(node: &Node) -> Result<Self> {
        let table = node.table(&["socket", "metrics"])?;
        let socket = table.read("socket", |node| match node.parse::<PathBuf>()? {
            path if path.as_os_str().len() <= LONGEST_SOCKET_PATH => Ok(path),
            _ => Err(node.error(format!(
                "a socket's path may have {LONGEST_SOCKET_PATH} bytes; shorten it"
            ))),
        })?;
        let metrics = table.read("metrics", |node| {
            let text = node.text()?;
            let on_loopback = text
                .trim_start_matches("localhost:")
                .parse()
                .map(|port: u16| (Ipv4Addr::LOCALHOST, port).into());
            let cure = "write one such as 127.0.0.1:9464, or 0.0.0.0:9464 for every interface";
            text.parse()
                .or(on_loopback)
                .map_err(|_| node.error(format!("`{text}` is not an address and a port; {cure}")))
        })?;
        Ok(Self { socket, metrics })
    }
}
