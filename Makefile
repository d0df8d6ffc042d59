PYTHON ?= python3
BIN := .venv/bin
CLICKHOUSE := tests/reports/test_clickhouse.py
SUITE := --ignore tests/browser --ignore tests/install --ignore tests/openapi --ignore $(CLICKHOUSE)
# The tests that depend on the server: Lua, migrations, query plans, locks, streams and roles.
ON_SERVERS := tests/gate tests/upgrade tests/speed tests/views tests/faults tests/worker \
	tests/usage/test_aggregation.py tests/packs/test_spending.py
# The oldest Redis that tallyd supports.
OLDEST_REDIS := build/redis-6.2

.PHONY: run demo test test-long test-browser test-install test-openapi test-clickhouse test-servers test-redis-6.2 test-matrix types schema saved-state lint chaos chaos-short bench

run: .venv/installed
	$(BIN)/tallyd up --sandbox-if-new

demo: .venv/installed
	$(BIN)/tallyd demo

test: .venv/installed-dev
	$(BIN)/python -m pytest -q -n 3 --dist worksteal -m "not long and not heavy" $(SUITE)

# Whole stories from end to end, such as the guides, and the tests marked `heavy`.
test-long: .venv/installed-dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "long or heavy" $(SUITE)

# Needs Chromium on the PATH.
test-browser: .venv/installed-dev
	$(BIN)/python -m pytest -q tests/browser

# Installs into new environments, so it needs a package registry, and Node.js with npm.
test-install: .venv/installed-dev
	$(BIN)/python -m pytest -q tests/install

# Runs schemathesis, with a fixed seed, against a real tallyd.
test-openapi: .venv/installed-dev
	$(BIN)/python -m pytest -q tests/openapi

# Installs chdb, which is ClickHouse's engine and takes 800 MB.
test-clickhouse: .venv/installed-chdb
	$(BIN)/python -m pytest -q $(CLICKHOUSE)

# Needs Debian's postgresql-15, redis-server and pgbouncer. With micromamba, one of its two runs has Redis 6.2.
test-servers: .venv/installed-dev $(if $(shell command -v micromamba),$(OLDEST_REDIS))
	$(BIN)/python -m tests.other_servers --oldest-redis $(OLDEST_REDIS) -q -m "not long and not heavy" $(ON_SERVERS)

# For a release: the whole suite on Debian's servers and behind PgBouncer, and the faults on Redis 6.2.
test-matrix: .venv/installed-dev test-redis-6.2
	$(BIN)/python -m tests.other_servers -q -m "not long" $(SUITE)

# After a change to the API: writes the TypeScript client's types from the OpenAPI document.
types: .venv/installed-dev
	$(BIN)/python -m tests.install.typescript

# After adding a migration: writes billing/schema.sql.
schema: .venv/installed-dev
	$(BIN)/python -m tests.upgrade.schema

# Needs micromamba, and Debian's servers as above.
test-redis-6.2: .venv/installed-dev $(OLDEST_REDIS)
	PATH="$(CURDIR)/$(OLDEST_REDIS)/bin:$$PATH" $(BIN)/python -m tests.other_servers -q tests/gate tests/faults --ignore tests/faults/test_chaos.py
	TALLYD_TEST_REDIS_SERVER=$(OLDEST_REDIS)/bin/redis-server $(BIN)/python -m chaos --short --failover

$(OLDEST_REDIS):
	micromamba create --yes --quiet --prefix $(CURDIR)/$@ --override-channels --channel conda-forge redis-server=6.2

# For a release: saves the state that every later version must open.
saved-state: .venv/installed-dev
	$(BIN)/python -m tests.upgrade.save

chaos: .venv/installed-dev
	$(BIN)/python -m chaos
	$(BIN)/python -m chaos --lose-redis
	$(BIN)/python -m chaos --failover
	$(BIN)/python -m chaos --apps

chaos-short: .venv/installed-dev
	$(BIN)/python -m chaos --short
	$(BIN)/python -m chaos --short --failover
	$(BIN)/python -m chaos --short --apps

bench: .venv/installed-chdb
	$(BIN)/python -m bench

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "tallyd needs Python 3.11 or newer: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[embedded]"
	@touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[embedded,dev]"
	@touch $@ .venv/installed

.venv/installed-chdb: .venv/installed-dev
	$(BIN)/python -m pip install --quiet --disable-pip-version-check chdb
	@touch $@
