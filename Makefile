# Every target sets up what it needs in the virtual environment VENV.
PYTHON ?= python3
VENV ?= .venv
RUN := $(VENV)/bin/python

.PHONY: demo test lint docs notebooks bench bench-paper-size check-install

demo: $(VENV)/.has-plot
	$(RUN) examples/demo.py build/demo

test: $(VENV)/.has-test
	OPENBLAS_NUM_THREADS=1 $(RUN) -m pytest --numprocesses 2

lint: $(VENV)/.has-dev
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

docs: $(VENV)/.has-docs
	$(RUN) -m sphinx -W --keep-going -q docs docs/_build
	@echo "The manual is in docs/_build/index.html"

notebooks: docs $(VENV)/.has-dev
	PATH="$(abspath $(VENV))/bin:$$PATH" $(VENV)/bin/jupyter-execute docs/gallery/*.ipynb

bench: $(VENV)/.has-bench
	$(RUN) -m tests.benchmarks $(ONLY)

bench-paper-size: $(VENV)/.has-dev
	$(RUN) -m tests.benchmarks.paper_size

check-install: $(VENV)/.has-dev
	bash .ci/check-install $(RUN)

$(RUN):
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(RUN)
	$(RUN) -m pip install --quiet --editable ".[$*]"
	touch $@
