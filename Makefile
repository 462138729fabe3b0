PYTHON ?= python3
VENV ?= .venv

.PHONY: demo test test-xla lint

demo: $(VENV)/.core
	$(VENV)/bin/python examples/quickstart.py

test: $(VENV)/.dev
	$(VENV)/bin/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder

test-xla: $(VENV)/.dev
	$(VENV)/bin/python -m pytest -n 2 --dist loadfile --xla tests/test_rules.py tests/test_model.py tests/tasks/inference

lint: $(VENV)/.dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

$(VENV)/.core: setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.core
