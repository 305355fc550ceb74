//! Netlink's framing (RFC 3549): a socket, its messages and their attributes.
//!
//! The crates for it either refuse nexthop objects, which FRR uses, or allocate for every attribute
//! of a million routes.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::io::Errno;
use rustix::net::netlink::SocketAddrNetlink;
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, sockopt};

const HEADER: usize = 16;
const ERROR: u16 = 2;
const DONE: u16 = 3;

const REQUEST: u16 = 1;
const ACK: u16 = 4;
const DUMP: u16 = 0x300;
pub const REPLACE: u16 = 0x100;
pub const EXCLUSIVE: u16 = 0x200;
pub const CREATE: u16 = 0x400;

/// Linux puts up to 32 KiB of a dump in one datagram.
const DATAGRAM_ROOM: usize = 64 << 10;

/// One netlink message, whose body has yet to be read.
#[derive(Clone, Copy, Debug)]
pub struct RawMessage<'a> {
    pub kind: u16,
    pub flags: u16,
    pub body: &'a [u8],
}

impl RawMessage<'_> {
    /// How the request ended, if this is the last message of its answer.
    pub fn ending(self) -> Option<io::Result<()>> {
        let code = self.body.first_chunk().map_or(0, |&code| i32::from_ne_bytes(code));
        matches!(self.kind, ERROR | DONE).then(|| match code {
            0.. => Ok(()),
            _ => Err(io::Error::from_raw_os_error(code.saturating_neg())),
        })
    }
}

/// A length that contradicts the bytes that are there, or a value of the wrong size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed;

/// Splits `bytes` into records that begin with a header of `N` bytes, which gives their `length`.
pub fn records<const N: usize>(
    mut bytes: &[u8],
    length: fn(&[u8; N]) -> usize,
) -> impl Iterator<Item = Result<(&[u8; N], &[u8]), Malformed>> {
    std::iter::from_fn(move || {
        let all = Some(std::mem::take(&mut bytes)).filter(|all| !all.is_empty())?;
        let record =
            all.first_chunk().and_then(|header| Some((header, all.get(N..length(header))?)));
        if let Some((_, body)) = record {
            bytes = all.get((N + body.len()).next_multiple_of(4)..).unwrap_or_default();
        }
        Some(record.ok_or(Malformed))
    })
}

pub fn messages(datagram: &[u8]) -> impl Iterator<Item = Result<RawMessage<'_>, Malformed>> {
    let length = |h: &[u8; HEADER]| u32::from_ne_bytes([h[0], h[1], h[2], h[3]]) as usize;
    records(datagram, length).map(|record| {
        let (header, body) = record?;
        let [kind, flags] = [4, 6].map(|at| u16::from_ne_bytes([header[at], header[at + 1]]));
        Ok(RawMessage { kind, flags, body })
    })
}

/// Each attribute's type and value.
pub fn attributes(bytes: &[u8]) -> impl Iterator<Item = Result<(u16, &[u8]), Malformed>> {
    records(bytes, |&[a, b, _, _]| u16::from_ne_bytes([a, b]).into()).map(|record| {
        // The top two bits only say how the value is laid out.
        record.map(|(&[_, _, c, d], value)| (u16::from_ne_bytes([c, d]) & 0x3fff, value))
    })
}

/// An attribute as it stands in a message.
pub fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let mut bytes = [&(4 + value.len() as u16).to_ne_bytes(), &kind.to_ne_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

/// A request to Linux.
#[derive(Clone, Debug)]
pub struct Request {
    pub kind: u16,
    pub flags: u16,
    pub body: Vec<u8>,
}

impl Request {
    pub fn with(mut self, kind: u16, value: &[u8]) -> Self {
        self.body.extend(attribute(kind, value));
        self
    }
}

/// A routing socket.
pub struct Socket {
    fd: OwnedFd,
    datagram: Vec<u8>,
}

impl Socket {
    /// It hears the notifications of the multicast `groups` with these numbers.
    pub fn open(groups: &[u32]) -> io::Result<Self> {
        let fd =
            net::socket_with(AddressFamily::NETLINK, SocketType::RAW, SocketFlags::CLOEXEC, None)?;
        let mask = groups.iter().fold(0, |mask, group| mask | 1 << (group - 1));
        net::bind(&fd, &SocketAddrNetlink::new(0, mask))?;
        Ok(Self { fd, datagram: vec![0; DATAGRAM_ROOM] })
    }

    /// Without the right to pass the system's limit, it gets as much as that allows.
    pub fn set_buffer(&self, bytes: usize) -> io::Result<()> {
        sockopt::set_socket_recv_buffer_size_force(&self.fd, bytes)
            .or_else(|_| sockopt::set_socket_recv_buffer_size(&self.fd, bytes))
            .map_err(Into::into)
    }

    fn send(&self, request: &Request, flags: u16) -> io::Result<()> {
        let length = (HEADER + request.body.len()) as u32;
        let (kind, flags) =
            (request.kind.to_ne_bytes(), (REQUEST | flags | request.flags).to_ne_bytes());
        let bytes = [&length.to_ne_bytes()[..], &kind, &flags, &[0; 8], &request.body].concat();
        Ok(net::send(&self.fd, &bytes, SendFlags::empty()).map(drop)?)
    }

    /// The next datagram from the kernel. Any privileged process could send one too.
    pub fn receive(&mut self, flags: RecvFlags) -> Result<&[u8], Errno> {
        loop {
            match net::recvfrom(&self.fd, &mut self.datagram[..], flags) {
                Ok((length, _, Some(sender))) => {
                    if SocketAddrNetlink::try_from(sender).is_ok_and(|sender| sender.pid() == 0) {
                        return Ok(&self.datagram[..length]);
                    }
                }
                Ok(_) | Err(Errno::INTR) => {}
                Err(error) => return Err(error),
            }
        }
    }

    /// Gives `take` the messages of an answer's next datagram. Returns how the request ended, if it has.
    pub fn read_answer(
        &mut self,
        mut take: impl FnMut(Result<RawMessage, Malformed>),
    ) -> Option<io::Result<()>> {
        let datagram = match self.receive(RecvFlags::empty()) {
            Ok(datagram) => datagram,
            Err(error) => return Some(Err(error.into())),
        };
        messages(datagram).find_map(|message| {
            message.ok().and_then(RawMessage::ending).or_else(|| {
                take(message);
                None
            })
        })
    }

    /// The answer is then had from [`read_answer`](Self::read_answer).
    pub fn begin_dump(&self, request: &Request) -> io::Result<()> {
        self.send(request, DUMP)
    }

    pub fn dump(
        &mut self,
        request: &Request,
        mut take: impl FnMut(Result<RawMessage, Malformed>),
    ) -> io::Result<()> {
        self.begin_dump(request)?;
        loop {
            if let Some(ending) = self.read_answer(&mut take) {
                return ending;
            }
        }
    }

    /// Has Linux make a change, and waits for its answer.
    pub fn ask(&mut self, request: &Request) -> io::Result<()> {
        self.send(request, ACK)?;
        loop {
            if let Some(ending) = self.read_answer(|_| ()) {
                return ending;
            }
        }
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}
