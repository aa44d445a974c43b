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
    steps:
      - uses: actions/checkout@v4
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
      - uses: actions/checkout@v4
      - run: packaging/release --install-tools
      - uses: actions/upload-artifact@v4
        with:
          name: fieldbridge-${{ github.ref_name }}
          path: target/dist
