#!/bin/sh
# Sourced by the other tools: checks for Rust and R, and installs missing Debian packages.

cd "$(dirname "$0")/.." || exit 1
PATH="$PATH:$HOME/.cargo/bin"
export R_LIBS="$PWD/out/library${R_LIBS:+:$R_LIBS}"
export VGPR_TARGET_DIR="${VGPR_TARGET_DIR:-$PWD/out/target}"
mkdir -p out/library

imports="cli future generics ggplot2 nlme progressr"

die() {
  echo "$*" >&2
  exit 1
}

command -v cargo > /dev/null || die "Rust is missing. Get 1.84 or later from https://rust-lang.org/tools/install/"

# need "R packages" "command:Debian-package pairs"
need() {
  missing="" debs=""
  # OpenBLAS takes the place of Debian's unoptimised BLAS, for the dense references of the tests.
  for pair in R:r-base-dev,libopenblas0-pthread cc:r-base-dev make:r-base-dev $2; do
    command -v "${pair%%:*}" > /dev/null || { missing="$missing ${pair%%:*}"; debs="$debs ${pair#*:}"; }
  done
  absent=$1
  if command -v Rscript > /dev/null; then
    # shellcheck disable=SC2086
    absent=$(Rscript -e 'cat(Filter(function(p) system.file(package = p) == "", commandArgs(TRUE)))' $1)
  fi
  for package in $absent; do
    missing="$missing $package"
    debs="$debs r-cran-$(echo "$package" | tr '[:upper:]' '[:lower:]')"
  done
  [ -z "$missing" ] && return
  command -v apt-get > /dev/null || die "Please install these programs and R packages, and run this again:$missing"
  as_root=""
  [ "$(id -u)" -eq 0 ] || as_root=sudo
  echo "Installing:$missing"
  # shellcheck disable=SC2046
  $as_root apt-get update -qq && $as_root env DEBIAN_FRONTEND=noninteractive \
    apt-get install -y -qq --no-install-recommends $(echo "$debs" | tr ',' ' ') > out/apt.log ||
    die "apt-get could not install:$debs (see out/apt.log)"
}

install_package() {
  echo "Installing vgpr into out/library; the first time, Rust takes a few minutes."
  tools/vendor || exit 1
  R CMD INSTALL --library=out/library . > out/install.log 2>&1 || { cat out/install.log; exit 1; }
}
