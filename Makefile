PYTHON ?= python3
# The demo needs only the package, so it has a small environment of its own.
VENV ?= .venv
DEMO_VENV ?= .venv-demo

.PHONY: demo test bench accuracy

demo: $(DEMO_VENV)/installed
	$(DEMO_VENV)/bin/npc-dask demo

test: $(VENV)/installed
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports
	$(VENV)/bin/pytest --numprocesses=2 --dist=loadgroup

bench: $(VENV)/installed
	$(VENV)/bin/python benchmarks/run.py $(BENCH)

accuracy: $(VENV)/installed
	$(VENV)/bin/python benchmarks/accuracy.py

$(DEMO_VENV)/installed: pyproject.toml npc_dask/engine/kernels/_products.c
	$(PYTHON) -m venv $(DEMO_VENV)
	$(DEMO_VENV)/bin/python -m pip install --quiet --editable .
	touch $@

# pip takes minutes to resolve these many packages, so it is only the fallback.
$(VENV)/installed: pyproject.toml npc_dask/engine/kernels/_products.c
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/python -m pip install --quiet uv
	$(VENV)/bin/uv pip install --quiet --compile-bytecode --python $(VENV) --editable ".[dev]" \
		|| $(VENV)/bin/python -m pip install --quiet --editable ".[dev]"
	touch $@
