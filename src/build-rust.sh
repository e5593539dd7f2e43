#!/bin/sh
# Builds build/libvgpr.a. Usage: build-rust.sh TARGET [cargo options], where TARGET may be empty.
# Developers set VGPR_TARGET_DIR to keep cargo's work between installs.
set -e
target=$1
shift
build="$(pwd)/build"
mkdir -p "$build"
export CARGO_TARGET_DIR="${VGPR_TARGET_DIR:-$build/target}"

if [ -f rust/vendor.tar.xz ]; then
  # A release tarball: no network, and nothing written outside this folder.
  xz -dc rust/vendor.tar.xz | (cd "$build" && tar -xf -)
  export CARGO_HOME="$build/cargo"
  set -- "$@" --offline --config 'source.crates-io.replace-with="vendored"' \
    --config 'source.vendored.directory="build/vendor"'
fi

cargo build -j 2 --release --locked --manifest-path rust/Cargo.toml -p vgpr ${target:+--target "$target"} "$@"
cp "$CARGO_TARGET_DIR/$target/release/libvgpr.a" "$build/"
