PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SUITES := $(sort $(patsubst %/,%,$(dir $(wildcard tests/*/test_*.py)))) $(wildcard tests/test_*.py)
QUICK := tests/cli tests/config tests/plugins tests/scenarios tests/wire tests/test_api.py \
	tests/system/test_forwarding.py
# A new Python breaks imports, asyncio and libraries, so there a few of the scenarios will do.
SAMPLE := $(filter-out tests/scenarios,$(QUICK)) \
	$(patsubst %,tests/scenarios/test_%.py,soft_state daily_work lsp_ping pcep_orders legacy_server)
IGP := $(wildcard tests/system/test_igp*.py)

.PHONY: demo test test-quick test-newest-python test-newest-frr test-kernel-traffic test-containers \
	test-upgrade lint bench soak fuzz compiled clean

demo: $(VENV)/.run
	@$(BIN)/rsvpd demo

test: lint compiled
	@tests/install-tools
ifdef ARGS
	$(BIN)/pytest $(ARGS)
else
	@# The emulated machine takes every CPU, so beside it go only tests that wait for no clock.
	$(BIN)/pytest -n 2 --dist worksteal tests/kernel $(filter-out %/kernel %/system,$(SUITES))
	$(BIN)/pytest -n 2 --dist loadfile tests/system $(addprefix --ignore=,$(IGP))
	@# These mostly wait for the IGP's timers.
	$(BIN)/pytest -n 4 --dist worksteal $(IGP)
	@$(MAKE) --no-print-directory test-newest-python QUICK="$(SAMPLE)"
endif

test-quick: compiled
	$(BIN)/pytest -n 2 --dist loadfile $(QUICK) --ignore=tests/scenarios/test_bad_days.py \
		-k "not mutation"

test-newest-python:
	$(MAKE) test-quick PYTHON="$$(tests/newest-python)" VENV=.cache/venv-newest

test-newest-frr: compiled
	@tests/install-tools frr testing
	RSVPD_TEST_FRR=testing $(BIN)/pytest -n 4 --dist worksteal $(IGP) $(ARGS)

test-kernel-traffic: compiled
	@tests/install-tools
	$(BIN)/pytest tests/kernel/traffic.py $(ARGS)

test-upgrade: compiled
	$(BIN)/pytest tests/format1/upgrade.py $(ARGS)

test-containers: $(VENV)/.test
	@tests/install-tools containers
	$(BIN)/pytest tests/containers/with_podman.py $(ARGS)

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.bench compiled
	$(BIN)/python -m tests.benchmarks $(ARGS)

soak: $(VENV)/.test
	$(BIN)/python -m tests.soak $(or $(ARGS),1 10000)

fuzz: $(VENV)/.fuzz
	$(BIN)/python -m tests.fuzz $(ARGS)

# Hundreds of daemons start, some in a machine that cannot write here.
compiled: $(VENV)/.test
	@$(BIN)/python -m compileall -q rsvpd plugins tests

clean:
	rm -rf $(VENV) .cache .hypothesis .*_cache dist

$(BIN)/pip:
	@$(PYTHON) -m venv $(VENV) || { \
		echo "rsvpd needs Python 3.11 or later, with venv (on Debian: apt install python3-venv)"; \
		rm -rf $(VENV); exit 1; }

$(VENV)/.run: pyproject.toml | $(BIN)/pip
	@echo "Installing rsvpd into $(VENV)"
	@$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(VENV)/.test: pyproject.toml | $(BIN)/pip
	@echo "Installing rsvpd and its test tools into $(VENV)"
	@$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[test]'
	@touch $@ $(VENV)/.run

$(VENV)/.bench $(VENV)/.fuzz: $(VENV)/.%: $(VENV)/.test
	@$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@
