name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  linux:
    runs-on: ubuntu-24.04
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.13"]
    steps:
      - uses: actions/checkout@v4
        with: { fetch-depth: 0 }
      - uses: actions/setup-python@v5
        with: { python-version: "${{ matrix.python }}" }
      - run: bash .ci/run

  # The same tests. Back ends that a runner lacks are skipped, with the reason.
  other-systems:
    runs-on: ${{ matrix.os }}
    strategy:
      fail-fast: false
      matrix:
        os: [macos-14, windows-2022]
    env:
      TAICHI_SVO_REQUIRE: cpu,cpu-portable
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with: { python-version: "3.12" }
      - run: python -m pip install -e ".[dev]"
      - run: python -m pytest

  # Set the repository variable CUDA_RUNNER to true once such a runner exists.
  # Pushes only, so that a fork's code never runs on it.
  cuda:
    if: vars.CUDA_RUNNER == 'true' && github.event_name == 'push'
    runs-on: [self-hosted, linux, cuda]
    env:
      TAICHI_SVO_REQUIRE: cpu,cpu-portable,cuda
    steps:
      - uses: actions/checkout@v4
      - run: make test
