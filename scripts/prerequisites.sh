# shellcheck shell=bash
# Sourced by the other scripts: finds Rust, and installs the Debian packages that are missing.

# need COMMAND:PACKAGE...
need() {
    local pair missing=() as_root=()
    for pair in "$@"; do
        PATH="$PATH:/usr/sbin:/sbin" command -v "${pair%%:*}" > /dev/null || missing+=("${pair#*:}")
    done
    ((${#missing[@]})) || return 0
    if ! command -v apt-get > /dev/null; then
        echo "error: install these, or your system's like of them: ${missing[*]}" >&2
        return 1
    fi
    echo "Installing ${missing[*]}" >&2
    ((EUID == 0)) || as_root=(sudo)
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends "${missing[@]}" > /dev/null
}

need_rust() {
    command -v cargo > /dev/null || PATH="$HOME/.cargo/bin:$PATH"
    if ! command -v cargo > /dev/null; then
        echo "error: cargo is not installed" >&2
        echo "hint: install Rust from https://rustup.rs" >&2
        return 1
    fi
    need cc:build-essential
}
