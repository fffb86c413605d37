# Each target makes the virtual environment that it needs. It takes Python 3.11 or later.
ifeq ($(OS),Windows_NT)
PYTHON ?= python
SCRIPTS := Scripts
else
PYTHON ?= python3
SCRIPTS := bin
endif
VENV ?= .venv
INTEROP_VENV ?= .venv-interop
BIN := $(VENV)/$(SCRIPTS)
INTEROP_BIN := $(INTEROP_VENV)/$(SCRIPTS)
INSTALL := -m pip install --quiet --disable-pip-version-check

# The tests start many processes, and each would compile all that it imports.
unexport PYTHONDONTWRITEBYTECODE

LONG := tests/test_docs.py tests/released tests/baselines/test_figures.py tests/baselines/network
LONG += tests/baselines/declared/test_shipped.py tests/baselines/correlated tests/baselines/test_least_delay.py
LONG += $(addprefix tests/baselines/wrapped/test_,through_wrappers.py regret_under_limits.py sampled_regret.py)
LONG += tests/baselines/test_catalogue.py tests/gym/test_random_policies.py tests/agents/training/test_train.py
LONG += $(addprefix tests/agents/,cli/test_wrappers.py comparison/test_resuming.py training/test_post_decision.py)
LONG += $(addprefix tests/baselines/exact/test_,audit.py causes.py grid_optimum.py hard_optima.py)
LONG += tests/agents/export/test_printed.py

.PHONY: demo test test-long lint interop install-check docs audit bench bench-solver bench-systems bench-training

demo: $(VENV)/.train  ## Train PPO, and compare it with the paper's protocol and the optimum
	$(BIN)/relay-gym compare RelayFixedDelay-v0

test: $(VENV)/.dev  ## Every test but those of `test-long`, `interop` and `install-check`
	$(BIN)/python -m pytest -n 2 --dist loadfile $(addprefix --ignore ,$(LONG) tests/interop tests/install)

test-long: $(VENV)/.dev  ## The code of the docs, and the slowest tests
	$(BIN)/python -m pytest -n 2 --dist loadfile $(LONG)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PYTHONPATH=.:baselines:agents $(BIN)/lint-imports --no-cache

docs: $(VENV)/.dev  ## The manual as a site, in build/site
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --doctree-dir build/doctrees docs build/site

interop: $(INTEROP_VENV)/.examples  ## Train in other RL libraries, and compare on a Ray cluster
	.ci/offline $(INTEROP_BIN)/python -m pytest tests/interop

install-check: $(VENV)/.dev  ## Install from a wheel and from git, on old and new versions
	@# It gives way to `interop`, where Ray times out if it has to wait for a core.
	nice $(BIN)/python -m pytest -n 2 --dist loadfile tests/install

audit: $(VENV)/.train  ## Hold `solve` and `evaluate` to long simulations, in 200 random scenarios
	$(BIN)/python benchmarks/audit.py

bench: $(VENV)/.train  ## The speed of the envs and the simulation, beside their peers
	$(BIN)/python benchmarks/speed.py

bench-solver: $(VENV)/.train  ## mdpsolver is the peer. All scripts run, whichever misses a target
	$(BIN)/python $(INSTALL) mdpsolver==0.10.2
	missed=0; for each in network_solver correlated_solver hindsight solver; do $(BIN)/python benchmarks/$$each.py || missed=1; done; exit $$missed

bench-systems: $(VENV)/.train  ## Listing, solving, stepping and training on declared systems. Storm is the peer
	$(BIN)/python $(INSTALL) stormpy==2.0.0
	missed=0; for each in systems storm system_training shipped_systems; do $(BIN)/python benchmarks/$$each.py || missed=1; done; exit $$missed

bench-training: $(VENV)/.train
	$(BIN)/python benchmarks/training.py

%/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("relay-gym needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $*

$(VENV)/.train: pyproject.toml constraints.txt | $(VENV)/pyvenv.cfg
	@echo "Installing into $(VENV). PyTorch makes this take a minute or more."
	$(BIN)/python $(INSTALL) -c constraints.txt -e '.[train]'
	@touch $@

$(VENV)/.dev: $(VENV)/.train
	$(BIN)/python $(INSTALL) -c constraints.txt -e '.[train,dev,docs]'
	@touch $@

# RLlib pins a Gymnasium of its own, so the examples have their own environment and versions.
$(INTEROP_VENV)/.libraries: examples/requirements.txt | $(INTEROP_VENV)/pyvenv.cfg
	$(INTEROP_BIN)/python $(INSTALL) --no-compile pytest -r examples/requirements.txt
	@# Ray gives its agent 15 s to start, which a slow machine spends on compiling it.
	$(INTEROP_BIN)/python -c 'import compileall, sysconfig; compileall.compile_dir(sysconfig.get_path("purelib") + "/ray", quiet=2, workers=0)'
	@touch $@

$(INTEROP_VENV)/.examples: pyproject.toml $(INTEROP_VENV)/.libraries
	$(INTEROP_BIN)/python $(INSTALL) --no-compile -e '.[train,ray]' -r examples/requirements.txt
	@touch $@

.PRECIOUS: %/pyvenv.cfg
