PYTHON ?= python3
# The demo needs only the package, so it has a small environment of its own.
VENV ?= .venv
DEMO_VENV ?= .venv-demo
NEWEST_VENV ?= $(VENV)-newest
LOWEST_VENV ?= .venv-lowest
C_SOURCES = $(shell find npc_dask -name '*.[ch]')

.PHONY: demo docs check test test-newest test-lowest bench accuracy

demo: $(DEMO_VENV)/installed
	$(DEMO_VENV)/bin/npc-dask demo

# Any warning fails the build. The variable silences Material's notice about its own future.
docs: $(VENV)/installed
	PATH="$(abspath $(VENV))/bin:$$PATH" NO_MKDOCS_2_WARNING=1 mkdocs build

check: $(VENV)/installed
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports
	$(VENV)/bin/check-jsonschema --builtin-schema github-workflows .github/workflows/*.yml
	$(VENV)/bin/check-jsonschema --builtin-schema citation-file-format --force-filetype yaml \
		CITATION.cff

# Tests start many interpreters, which would each compile the package, and two run side by side.
test: check docs
	$(VENV)/bin/python -m compileall -q npc_dask
	OPENBLAS_NUM_THREADS=1 $(VENV)/bin/pytest --numprocesses=2 --dist=loadgroup $(PYTEST)
	$(if $(PYTEST),,$(MAKE) test-newest)

# anndata holds pandas back, so users without it get other versions than the tests above.
test-newest: $(NEWEST_VENV)/installed
	OPENBLAS_NUM_THREADS=1 PYTHONPATH="$(CURDIR)" $(NEWEST_VENV)/bin/pytest --numprocesses=2 \
		--dist=loadgroup tests/api tests/report tests/sources/formats/tables $(PYTEST)

# The readers' tests, with every library at the lowest version that pyproject.toml allows.
test-lowest: $(LOWEST_VENV)/installed
	$(LOWEST_VENV)/bin/python -m pytest tests/sources $(PYTEST)

bench: $(VENV)/installed
	$(VENV)/bin/python benchmarks/run.py $(BENCH)

accuracy: $(VENV)/installed
	$(VENV)/bin/python benchmarks/accuracy.py

$(DEMO_VENV)/installed: pyproject.toml $(C_SOURCES)
	$(PYTHON) -m venv $(DEMO_VENV)
	$(DEMO_VENV)/bin/python -m pip install --quiet --editable .
	touch $@

# pip takes minutes to resolve these many packages, so it is only the fallback.
$(VENV)/installed: pyproject.toml $(C_SOURCES)
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/python -m pip install --quiet uv
	$(VENV)/bin/uv pip install --quiet --compile-bytecode --python $(VENV) --editable ".[dev]" \
		|| $(VENV)/bin/python -m pip install --quiet --editable ".[dev]"
	touch $@

$(NEWEST_VENV)/installed: $(VENV)/installed
	$(PYTHON) -m venv --clear $(NEWEST_VENV)
	$(VENV)/bin/uv pip install --quiet --compile-bytecode --python $(NEWEST_VENV) \
		--requirements pyproject.toml --extra test \
		|| $(NEWEST_VENV)/bin/python -m pip install --quiet --editable ".[test]"
	touch $@

# The package itself is imported from the checkout. The tests' own tools may raise no version.
$(LOWEST_VENV)/installed: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST_VENV)
	$(LOWEST_VENV)/bin/python -m pip install --quiet uv
	$(LOWEST_VENV)/bin/uv pip install --quiet --python $(LOWEST_VENV) --only-binary :all: \
		--resolution lowest-direct --requirements pyproject.toml --extra all
	$(LOWEST_VENV)/bin/uv pip freeze --quiet --python $(LOWEST_VENV) --exclude setuptools \
		> $(LOWEST_VENV)/lowest.txt
	$(LOWEST_VENV)/bin/uv pip install --quiet --python $(LOWEST_VENV) \
		--constraints $(LOWEST_VENV)/lowest.txt --requirements pyproject.toml --extra dev
	touch $@
