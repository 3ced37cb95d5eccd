name: Tests

on: [push, pull_request]

permissions:
  contents: read

jobs:
  tests:
    strategy:
      fail-fast: false
      matrix:
        system: [ubuntu-latest, windows-latest, macos-latest]
        python: ["3.11", "3.13"]
    runs-on: ${{ matrix.system }}
    timeout-minutes: 45
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: python -m pip install -e '.[test]'
      - run: python examples/compile_stdlib.py
      # Without CI, a test that needs root or a missing program skips. `.ci/run` provides those.
      - if: runner.os != 'macOS'
        run: env -u CI python -m pytest -q -n auto
      - if: runner.os != 'macOS'
        run: env -u CI python -m pytest -q -n auto tests/histories tests/reliability tests/trace
      - if: runner.os == 'macOS'
        run: env -u CI python -m pytest -q -n auto @tests/portable.txt
