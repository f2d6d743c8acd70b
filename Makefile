PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-containers lint bench clean

demo: $(VENV)/.run
	@$(BIN)/rsvpd demo

test: lint
	@tests/install-tools
	$(BIN)/pytest $(ARGS)

test-containers: $(VENV)/.test
	@tests/install-tools containers
	$(BIN)/pytest tests/containers/with_podman.py $(ARGS)

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.test
	$(BIN)/python -m tests.benchmarks $(ARGS)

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
