name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false

      - uses: actions/cache@v4
        with:
          path: ~/ci-cache
          key: ci-${{ hashFiles('Cargo.lock', 'xtask/src/ebpf/toolchain.rs', 'xtask/src/vm/kernel.rs') }}
          restore-keys: ci-

      # The task installs Debian 12 packages, so it runs in a container, on the runner's kernel.
      #   --privileged     eBPF, network namespaces, /dev/net/tun, a writable /sys, and /dev/kvm if any
      #   --pid=host       least-bpf sees the processes of its own pid namespace only
      #   --cgroupns=host  the cgroup tests make theirs at the root of the tree
      - name: cargo xtask test
        run: |
          mkdir -p ~/ci-cache
          docker run --rm --privileged --pid=host --cgroupns=host \
            --volume "$PWD:/least-bpf" --workdir /least-bpf \
            --volume ~/ci-cache:/cache \
            --volume ~/ci-cache/registry:/usr/local/cargo/registry \
            --env XDG_CACHE_HOME=/cache --env CARGO_TARGET_DIR=/cache/target \
            --env CARGO_INCREMENTAL=0 \
            rust:1.95-bookworm cargo xtask test

      - name: Let the runner read the cache
        run: sudo chown -R "$(id -u):$(id -g)" ~/ci-cache
