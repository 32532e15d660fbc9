name: checks

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  make:
    name: ${{ matrix.target }} on ${{ matrix.os }}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
        target: [lint, docs, test, test-clients, test-lowest, test-pythons, test-colab]
    env:
      PYTHON: python
      PYTHONUTF8: "1"
      PIP_EXTRA_INDEX_URL: https://download.pytorch.org/whl/cpu  # torch without CUDA
    steps:
      - run: git config --global core.autocrlf false  # the stored files of releases are hashed
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - uses: mamba-org/setup-micromamba@v2
        if: matrix.target == 'test-pythons' || matrix.target == 'test-colab'
        with:
          init-shell: none
      - run: choco install make --no-progress
        if: runner.os == 'Windows'
      - run: make ${{ matrix.target }}
