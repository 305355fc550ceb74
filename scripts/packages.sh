# shellcheck shell=bash
# Sourced by the other scripts: installs the Debian or Ubuntu packages that are missing.

# need PACKAGE...
need() {
    if ! command -v dpkg-query >/dev/null; then
        echo "This is not Debian or Ubuntu. If the next step fails, install the likes of: $*" >&2
        return
    fi
    local package missing=() as_root=()
    for package in "$@"; do
        if [[ $(dpkg-query --show --showformat='${db:Status-Status}' "$package" 2>/dev/null) != installed ]]; then
            missing+=("$package")
        fi
    done
    ((${#missing[@]})) || return 0

    if ((EUID != 0)); then
        if ! command -v sudo >/dev/null; then
            echo "As root, run: apt-get install ${missing[*]}" >&2
            exit 1
        fi
        as_root=(sudo)
    fi
    echo "Installing ${missing[*]}" >&2
    "${as_root[@]}" apt-get update -qq >&2
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends "${missing[@]}" >&2
}

need_build_tools() {
    if ! command -v cargo >/dev/null; then
        echo "Rust is not on the PATH; install it with rustup." >&2
        exit 1
    fi
    need ca-certificates gcc libc6-dev pkg-config libclang-dev
    # A DPDK built from source will do.
    pkg-config --atleast-version 22.11 libdpdk || need libdpdk-dev
}

# For the tests that put real hosts on either side of the router.
need_network_tools() {
    need iproute2 procps iputils-ping iputils-tracepath traceroute iperf3 ethtool tcpdump tcpreplay
    # Where `ip` and `ethtool` are.
    PATH=$PATH:/usr/sbin:/sbin
}

# Debian ships promtool with the Prometheus server, which installing would start. So only unpack it.
need_promtool() {
    local folder=${CARGO_TARGET_DIR:-$PWD/target}/tools
    PATH=$PATH:$folder/usr/bin
    if command -v promtool >/dev/null || ! command -v apt-get >/dev/null; then
        return
    fi
    mkdir -p "$folder"
    (
        cd "$folder" || exit
        apt-cache show prometheus >/dev/null 2>&1 || apt-get update -qq
        apt-get download -qq promtool 2>/dev/null || apt-get download -qq prometheus
        for package in ./*.deb; do
            dpkg-deb --extract "$package" .
        done
    )
}
