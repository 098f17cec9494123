name: wheels

on:
  workflow_dispatch:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  wheels:
    strategy:
      fail-fast: false
      matrix:
        include:
          # The code calls only Python and the C library, so it needs no particular glibc.
          - { os: ubuntu-latest, tag: manylinux_2_28_x86_64 }
          - { os: ubuntu-24.04-arm, tag: manylinux_2_28_aarch64 }
          - { os: macos-latest, tag: macosx_14_0_arm64 }
          - { os: windows-latest, tag: win_amd64 }
    runs-on: ${{ matrix.os }}
    timeout-minutes: 30
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - name: Build a wheel for every usual processor
        run: |
          TORCHKN_BUILD=portable python -m pip wheel --no-deps --wheel-dir dist .
          python -m pip install wheel
          python -m wheel tags --remove --platform-tag ${{ matrix.tag }} dist/*.whl
      - name: Use it outside the checkout, without numba
        run: |
          python -m venv "$RUNNER_TEMP/try"
          export PATH="$(cd "$RUNNER_TEMP/try" && pwd)/bin:$(cd "$RUNNER_TEMP/try" && pwd)/Scripts:$PATH"
          python -m pip install --no-deps dist/*.whl
          python -m pip install numpy llvmlite safetensors psutil tqdm zlib-ng filelock
          cd "$RUNNER_TEMP"
          torchkn warm
          torchkn train "$GITHUB_WORKSPACE/examples/corpus.txt" --out model.safetensors
          torchkn perplexity -m model.safetensors "$GITHUB_WORKSPACE/examples/test.txt"
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.tag }}
          path: dist/*.whl
