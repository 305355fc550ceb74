//! Naming the link that a packet comes or goes by.

/// A port and a VLAN on it. Unlike an index, it means the same before and after a reload.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId {
    pub port: u16,
    /// The outer and the inner VLAN; 0 where there is no tag.
    pub vlans: [u16; 2],
}

impl LinkId {
    pub fn untagged(port: usize) -> Self {
        Self { port: port as u16, vlans: [0; 2] }
    }

    pub fn port(self) -> usize {
        self.port.into()
    }
}
