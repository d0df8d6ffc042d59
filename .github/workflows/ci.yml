name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.13"]
    container:
      image: python:${{ matrix.python }}-bookworm
      # Tests kill servers, and something must reap what they leave.
      options: --init
    steps:
      - uses: actions/checkout@v4
        with:
          # pip cannot install from the git URL of a shallow clone.
          fetch-depth: 0
      - run: chown -R root:root .
      - run: .ci/run

  stripe:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    env:
      # A job's own `if` cannot read secrets.
      HAS_KEY: ${{ secrets.STRIPE_TEST_SECRET_KEY != '' }}
    steps:
      - if: env.HAS_KEY == 'true'
        uses: actions/checkout@v4
      - if: env.HAS_KEY == 'true'
        run: python3 -m venv .venv && .venv/bin/pip install ".[embedded]"
      - if: env.HAS_KEY == 'true'
        run: .venv/bin/tallyd stripe verify
        env:
          STRIPE_SECRET_KEY: ${{ secrets.STRIPE_TEST_SECRET_KEY }}

  image:
    runs-on: ubuntu-latest
    timeout-minutes: 15
    steps:
      - uses: actions/checkout@v4
      - run: cp tallyd/example.toml tallyd.toml
      - run: echo "POSTGRES_PASSWORD=$(openssl rand -hex 16)" > .env
      - run: docker compose up --build --detach --wait
      - run: docker compose exec api tallyd run expire_trials --timeout 60
