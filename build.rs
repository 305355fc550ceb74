//! Only the router needs more than Rust.

#[cfg(feature = "router")]
#[path = "build/dpdk.rs"]
mod dpdk;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    #[cfg(feature = "router")]
    dpdk::build();
}
