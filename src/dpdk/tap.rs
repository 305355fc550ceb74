//! Opening one of Linux's tap devices. DPDK's own tap driver would take a port for each, and has 32.

use std::ffi::c_int;
use std::io;
use std::os::fd::OwnedFd;

use rustix::fs::{Mode, OFlags};
use rustix::ioctl::{Opcode, Updater, ioctl, opcode};

const TUNSETIFF: Opcode = opcode::write::<c_int>(b'T', 202);
/// `IFF_TAP | IFF_NO_PI`: whole Ethernet frames, with nothing before them.
const BARE_FRAMES: u16 = 0x1002;

/// Linux's `struct ifreq`.
#[repr(C, align(8))]
#[derive(Default)]
struct InterfaceRequest {
    name: [u8; 16],
    flags: u16,
    unused: [u8; 22],
}

/// Makes the tap `name`, or attaches to one that is waiting. Reading and writing never block.
pub fn open_tap(name: &str) -> io::Result<OwnedFd> {
    let flags = OFlags::RDWR | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let tap = rustix::fs::open("/dev/net/tun", flags, Mode::empty())?;
    let mut request = InterfaceRequest { flags: BARE_FRAMES, ..Default::default() };
    let room = request.name[..15].get_mut(..name.len()).ok_or(io::ErrorKind::InvalidInput)?;
    room.copy_from_slice(name.as_bytes());
    // SAFETY: this call reads and writes one `ifreq`, and any bytes are valid in ours.
    unsafe { ioctl(&tap, Updater::<TUNSETIFF, _>::new(&mut request)) }?;
    Ok(tap)
}
