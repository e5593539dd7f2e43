#!/bin/sh
# Builds build/libvgpr.a. Usage: build-rust.sh TARGET [cargo options], where TARGET may be empty.
# Developers set VGPR_TARGET_DIR to keep the crates and cargo's work between installs.
set -e
target=$1
shift
build="$(pwd)/build"
mkdir -p "$build"
export CARGO_TARGET_DIR="${VGPR_TARGET_DIR:-$build/target}"

crates=${VGPR_TARGET_DIR:-build}
if [ -f rust/vendor.tar.xz ] && [ ! -d "$crates/vendor" ]; then
  mkdir -p "$crates"
  xz -dc rust/vendor.tar.xz | (cd "$crates" && tar -xf -)
fi
if [ -d "$crates/vendor" ]; then
  # No network, and nothing written to the home folder.
  export CARGO_HOME="$build/cargo"
  set -- "$@" --offline --config 'source.crates-io.replace-with="vendored"' \
    --config "source.vendored.directory=\"$crates/vendor\""
fi

cargo build -j 2 --release --locked --manifest-path rust/Cargo.toml -p vgpr ${target:+--target "$target"} "$@"
cp "$CARGO_TARGET_DIR/$target/release/libvgpr.a" "$build/"
