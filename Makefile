# Each target makes the environment that it needs, in .venv.
PYTHON ?= python3
BIN := .venv/bin
# Packages are installed without bytecode. If none were kept, each process that a test starts would compile them anew.
unexport PYTHONDONTWRITEBYTECODE
LOWEST := .venv/lowest
WINDOWS := .venv/windows
WINDOWS_TESTS := tests/windows/on_windows.py tests/io/fs/test_locations.py tests/io/fs/test_write_whole.py \
	tests/io/test_files.py tests/io/export tests/exports/test_exporting.py tests/runtime/test_local.py
BENCHMARKS := instruments accuracy ions speed end_to_end scale slides study orbitrap per_pixel imzml whittaker picture

.PHONY: demo test test-lowest test-slurm test-hosts test-windows lint docs bench wheel-check kernels scverse

demo: .venv/.core
	$(BIN)/daskdeconv demo

test: .venv/.dev kernels scverse
	$(BIN)/pytest --numprocesses=logical --maxprocesses=4 --dist=worksteal

# With every dependency at its lower bound. TESTS chooses some of the tests.
test-lowest: $(LOWEST)/.installed
	NUMBA_CACHE_DIR=$(abspath $(LOWEST))/kernels $(LOWEST)/bin/python -m pytest $(TESTS)

# As root, with the packages that docs/clusters.md names. The daemons get a network that has only loopback.
test-slurm: .venv/.dev kernels
	unshare --net $(BIN)/python -m pytest tests/runtime/on_slurm.py

# As root, with Debian's iproute2 and nftables. No packet leaves the networks that it makes.
test-hosts: .venv/.dev kernels
	unshare --net $(BIN)/python -m pytest tests/runtime/on_three_hosts.py

# As root, with the packages that docs/architecture.md names. TESTS chooses other tests.
test-windows: $(WINDOWS)/.installed
	tests/windows/run $(WINDOWS) $(or $(TESTS),$(WINDOWS_TESTS))

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.dev
	$(BIN)/mkdocs build --strict

bench: .venv/.bench
	@set -e; for name in $(BENCHMARKS); do echo; echo "# $$name"; $(BIN)/python -m benchmarks.$$name; done

wheel-check: .venv/.dev
	bash .ci/check-wheel $(BIN)/python

# Once, so that the test processes do not each compile them.
kernels: .venv/.dev
	$(BIN)/daskdeconv compile

# anndata holds pandas below 3, so the tests that need it run a Python of their own, on top of the packages in .venv.
scverse: .venv/.scverse

.venv/.scverse: .venv/.dev
	$(BIN)/python -m venv --clear --without-pip .venv/scverse
	$(BIN)/python -c "import site; print(f'import site; site.addsitedir({site.getsitepackages()[0]!r})')" \
		> "$$(.venv/scverse/bin/python -c 'import site; print(site.getsitepackages()[0])')/outer.pth"
	.venv/scverse/bin/python -m pip install --quiet --no-compile "scanpy>=1.11"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.dev .venv/.bench: .venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@

$(WINDOWS)/.installed: tests/windows/install
	PYTHON=$(PYTHON) tests/windows/install $(abspath $(WINDOWS))
	touch $@

$(LOWEST)/.installed: pyproject.toml
	$(PYTHON) -m venv $(LOWEST)
	$(PYTHON) .ci/lowest-versions > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/python -m pip install --quiet --no-compile --constraint $(LOWEST)/constraints.txt --editable ".[test]"
	touch $@
