//! Answering a client of the control socket.

use std::io::{self, BufWriter, Write};
use std::os::unix::net::UnixStream;

use serde::Serialize;

use super::protocol::{Answer, Refusal};

pub(super) fn answer<T: Serialize>(
    client: &UnixStream,
    result: Result<T, Refusal>,
) -> io::Result<()> {
    let mut out = BufWriter::new(client);
    serde_json::to_writer(&mut out, &result.map_or_else(Answer::Error, Answer::Ok))?;
    writeln!(out).and_then(|()| out.flush())
}

/// Whether the client has closed its socket, and not only finished writing.
pub(super) fn has_left(client: &UnixStream) -> bool {
    rustix::net::send(
        client,
        &[],
        rustix::net::SendFlags::DONTWAIT | rustix::net::SendFlags::NOSIGNAL,
    )
    .is_err()
}
