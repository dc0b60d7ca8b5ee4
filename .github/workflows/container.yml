name: Tests in the container

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 6 * * 1" # weekly, since the nightly image changes while we do not
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.event_name }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  test:
    name: DOLFINx ${{ matrix.dolfinx }}
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    # A change in DOLFINx fails the weekly run, but holds up no push and no pull request.
    continue-on-error: ${{ matrix.dolfinx == 'nightly' && github.event_name != 'schedule' }}
    strategy:
      fail-fast: false
      matrix:
        include:
          - dolfinx: pinned # the Dockerfile's own base
          - dolfinx: nightly
            base: dolfinx/dolfinx:nightly
    steps:
      - uses: actions/checkout@v7
        with:
          persist-credentials: false
      - name: Build the Dockerfile
        env:
          BASE: ${{ matrix.base }}
        run: docker build ${BASE:+--build-arg "BASE=$BASE"} --tag tmu-fem .
      - name: Run the demos and the tests
        # MPI ranks talk through shared memory, of which Docker gives only 64 MB by default.
        run: docker run --rm --init --shm-size=1g --env PYTHONWARNINGS tmu-fem
        env:
          # Some tests start a process and compare all that it writes to stderr.
          PYTHONWARNINGS: "ignore:tmu_fem is tested with DOLFINx"
