PYTHON ?= python3
BIN := .venv/bin
# pip writes no bytecode for an editable install. Where Python may not write it either, each start takes 0.4 s longer.
BYTECODE = $(BIN)/python -m compileall -q pcapmp

.PHONY: demo test lint floors

demo: .venv/installed
	$(BIN)/pcapmp analyze sample_traces/mixed/ingress.pcap.gz sample_traces/mixed/egress.pcap.gz --by dscp
	$(BIN)/pcapmp admit pcapmp-results --aggregate dscp=34 --rate 4Mbps --burst 40kB --delay 100ms
	$(BIN)/pcapmp predict pcapmp-results --queue priority:46

test: .venv/installed-dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The demo, a report, a batch and the Polars plugin, on the lowest version of each dependency that pyproject.toml allows
floors: LOWEST := .venv/lowest
floors: | $(BIN)/python
	$(BIN)/python -m venv --clear $(LOWEST)
	$(BIN)/python .ci/floors.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/pip install --quiet --disable-pip-version-check -c $(LOWEST)/constraints.txt -e ".[batch,report]" pytest hypothesis
	$(MAKE) --old-file=.venv/installed demo BIN=$(LOWEST)/bin
	$(LOWEST)/bin/pcapmp report pcapmp-results -o $(LOWEST)/report.html
	$(LOWEST)/bin/pcapmp batch sample_traces --ingress '{name}/ingress.*' --egress '{name}/egress.*' -o $(LOWEST)/batch
	$(LOWEST)/bin/pytest -q tests/api/test_polars_source.py

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "pcapmp needs Python 3.11+: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv || { rm -rf .venv; exit 1; }

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e .
	$(BYTECODE)
	@touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e ".[dev]"
	$(BYTECODE)
	@touch $@ .venv/installed
