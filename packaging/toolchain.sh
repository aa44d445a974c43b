# shellcheck shell=bash disable=SC2034
# Finds what builds and runs each architecture. What this machine lacks is unpacked from Debian under target/toolchain.

own_architecture=$(dpkg --print-architecture)
toolchain=$PWD/target/toolchain
# Has a new enough Rust, and a qemu that passes on the calls of a serial port.
NEW_SUITE=forky
# Has the oldest C library that the binaries are to run with.
OLD_SUITE=bookworm

# Sets an architecture's other names.
describe() {
    case $1 in
    amd64) rust_target=x86_64-unknown-linux-gnu gnu=x86_64-linux-gnu qemu=x86_64 docker_platform=amd64 ;;
    arm64) rust_target=aarch64-unknown-linux-gnu gnu=aarch64-linux-gnu qemu=aarch64 docker_platform=arm64 ;;
    armhf) rust_target=armv7-unknown-linux-gnueabihf gnu=arm-linux-gnueabihf qemu=arm docker_platform=arm/v7 ;;
    *)
        echo "error: $1 is no architecture of this release; name amd64, arm64 or armhf" >&2
        return 2
        ;;
    esac
}

wrap() { # NAME COMMAND...: puts a program of that name on the path
    mkdir -p "$toolchain/bin"
    printf '#!/usr/bin/env bash\nexec %s"$@"\n' "$(printf '%q ' "${@:2}")" >"$toolchain/bin/$1"
    chmod +x "$toolchain/bin/$1"
    PATH=$toolchain/bin:$PATH
}

has_standard_library() {
    compgen -G "$("${RUSTC:-rustc}" --print target-libdir --target "$rust_target")/libstd-*" >/dev/null
}

borrow_rust() {
    local root=$toolchain/rust-$1 libraries
    libraries=$root/usr/lib/$(gcc -print-multiarch)
    echo "Rust here lacks $rust_target, so Debian's is used. \`rustup target add $rust_target\` avoids that." >&2
    packaging/unpack-debian "$root" "$NEW_SUITE" rustc "libstd-rust-dev:$1"
    wrap "rustc-$1" "$libraries"/ld-linux-*.so.? --library-path "$libraries" "$root/usr/bin/rustc" --sysroot "$root/usr"
    export RUSTC=$toolchain/bin/rustc-$1
}

borrow_gcc() {
    local root=$toolchain/gcc-$1
    local with_libraries=(env "LD_LIBRARY_PATH=$root/usr/lib/$(gcc -print-multiarch)")
    packaging/unpack-debian "$root" "$OLD_SUITE" "gcc-${gnu//_/-}" "libc6-dev-$1-cross"
    wrap "$gnu-ar" "${with_libraries[@]}" "$root/usr/bin/$gnu-ar"
    wrap "$gnu-gcc" "${with_libraries[@]}" "$root/usr/bin/$gnu-gcc" "--sysroot=$root"
}

# Makes cargo able to build for an architecture. Sets `linker`, and `cross_target` unless it is this machine's own.
use_toolchain() {
    describe "$1"
    linker=gcc cross_target=
    [[ $1 != "$own_architecture" ]] || return 0
    linker=$gnu-gcc cross_target=$rust_target
    has_standard_library || borrow_rust "$1"
    command -v "$linker" >/dev/null || borrow_gcc "$1"
    export "CARGO_TARGET_$(tr 'a-z-' 'A-Z_' <<<"$rust_target")_LINKER=$linker"
}

# Makes $toolchain/bin/fieldbridge-ARCH, which runs the released binary under qemu with its image's libraries.
wrap_in_qemu() {
    describe "$1"
    local image=$PWD/target/image/${docker_platform%/*}
    packaging/unpack-debian "$toolchain/qemu" "$NEW_SUITE" qemu-user
    wrap "fieldbridge-$1" "$toolchain/qemu/usr/bin/qemu-$qemu" -L "$image" "$image/usr/local/bin/fieldbridge"
}
