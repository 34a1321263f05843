name: Test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

defaults:
  run:
    shell: bash

# The runners lack the real data sets and Slurm. With CI=false those tests skip instead of failing.
jobs:
  linux:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.13"]
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - run: sudo apt-get update && sudo apt-get install --yes plink2
      - run: CI=false make test

  # The other tests need Linux's /proc and signals, or the libraries for VCF.
  elsewhere:
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        os: [macos-latest, windows-latest]
    steps:
      - run: git config --global core.autocrlf false # stored files are compared byte by byte
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: "3.13"
      - run: python -m pip install uv && uv pip install --system --editable ".[test]"
      - run: npc-dask demo
      - run: >-
          CI=false OPENBLAS_NUM_THREADS=1 python -m pytest --numprocesses=2 --dist=loadgroup
          tests/api tests/cli tests/engine/kernels tests/report tests/stats tests/support
          tests/sources/formats/images tests/sources/formats/tables tests/sources/formats/zarr
