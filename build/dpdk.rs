//! For the router: finds the installed DPDK, compiles the C shim against it, and generates the bindings.

use std::path::PathBuf;
use std::process::{Command, exit};

const SHIM: &str = "src/dpdk/shim";
const SOURCES: &[&str] = &[
    "af_packet.c",
    "burst.c",
    "eal.c",
    "fib.c",
    "memory.c",
    "missed.c",
    "pages.c",
    "port.c",
    "reset.c",
];
const PACKAGES: &str = "\
    Debian, Ubuntu:  sudo apt-get install build-essential pkg-config libclang-dev libdpdk-dev\n\
    Fedora, RHEL:    sudo dnf install gcc pkgconf clang-devel dpdk-devel\n\
    For a DPDK built from source, put the folder of its libdpdk.pc in PKG_CONFIG_PATH.\n\
    To simulate and compare schedulers without DPDK, add --no-default-features.";

pub fn build() {
    println!("cargo::rerun-if-changed={SHIM}");
    let dpdk = pkg_config::Config::new().atleast_version("22.11").cargo_metadata(false).clone();
    let dpdk = dpdk.probe("libdpdk").unwrap_or_else(|_| stop("DPDK 22.11 or later was not found"));
    compile_shim();

    println!("cargo::rerun-if-env-changed=PKG_CONFIG_PATH");
    for path in &dpdk.link_paths {
        println!("cargo::rustc-link-search=native={}", path.display());
    }
    // Logging was part of EAL until 23.11.
    let log = dpdk.libs.iter().any(|library| library == "rte_log").then_some("log");
    // Drivers are plug-ins that EAL loads by itself.
    for library in ["eal", "ethdev", "fib", "mbuf", "mempool", "timer"].into_iter().chain(log) {
        println!("cargo::rustc-link-lib=rte_{library}");
    }
    generate_bindings();
}

fn compile_shim() {
    // The pkg-config crate leaves out flags such as -march, which DPDK's inline functions need.
    let program = std::env::var_os("PKG_CONFIG").unwrap_or("pkg-config".into());
    let output = Command::new(program).args(["--cflags", "libdpdk"]).output();
    let output = output.unwrap_or_else(|_| stop("pkg-config could not be run"));
    let mut build = cc::Build::new();
    for flag in String::from_utf8_lossy(&output.stdout).split_whitespace() {
        build.flag(flag);
    }
    build.files(SOURCES.iter().map(|source| format!("{SHIM}/{source}"))).opt_level(3);
    build.define("_GNU_SOURCE", None).flag("-fno-plt").flag("-fno-strict-aliasing");
    if let Err(error) = build.try_compile("laneway_shim") {
        stop(&format!("the shim over DPDK did not compile: {error}"));
    }
}

fn generate_bindings() {
    let builder = || {
        bindgen::builder()
            .header(format!("{SHIM}/shim.h"))
            .allowlist_item("(lw|LW)_.*")
            .derive_default(true)
            .generate()
    };
    // bindgen panics when libclang is missing.
    let bindings = match std::panic::catch_unwind(builder) {
        Ok(Ok(bindings)) => bindings,
        Ok(Err(error)) => stop(&format!("the bindings could not be generated: {error}")),
        Err(_) => stop("libclang was not found"),
    };
    let out = PathBuf::from(std::env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    bindings.write_to_file(out.join("sys.rs")).expect("OUT_DIR is writable");
}

fn stop(cause: &str) -> ! {
    eprintln!("\nLaneway cannot be built: {cause}. Install what it needs:\n{PACKAGES}\n");
    exit(1)
}
