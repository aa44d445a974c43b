name: CI

on:
  push:
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    container: rust:1.95-bookworm
    env:
      # The cache is for the dependencies. Incremental data of this crate would make it large, and is soon out of date.
      CARGO_INCREMENTAL: 0
    steps:
      - uses: actions/checkout@v7
      - uses: actions/cache@v5
        with:
          path: |
            /usr/local/cargo/registry
            target/debug
          key: rust-1.95-${{ hashFiles('Cargo.lock', 'Cargo.toml') }}
          restore-keys: rust-1.95-
      - run: .ci/run

  release:
    if: github.ref_type == 'tag'
    needs: checks
    runs-on: ubuntu-latest
    container:
      # Debian 12, so that the binaries run on it. buildah needs the privileges to mount.
      image: rust:1.95-bookworm
      options: --privileged
    steps:
      - uses: actions/checkout@v7
      - run: packaging/release --install-tools
      - uses: actions/upload-artifact@v7
        with:
          name: fieldbridge-${{ github.ref_name }}
          path: target/dist
