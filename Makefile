# Every path here is relative, so the checkout's own path may hold spaces.

PYTHON ?= python3
RANKS ?= 2
CONFIG ?= config.yaml
# More arguments: overrides for `make run`, pytest's options for the test targets.
ARGS ?=

# An editable install compiles the C kernel in place, so a change to it installs again.
INSTALLED_FROM := setup.cfg setup.py pyproject.toml $(wildcard psimpi/backends/*.[ch] psimpi/backends/*/*.h)
# Compiling every module would take half as long again; Python keeps the few that get imported.
PIP_INSTALL := -m pip install --quiet --disable-pip-version-check --no-compile
unexport PYTHONDONTWRITEBYTECODE

# With more ranks than cores, MPICH's waiting ranks must give up theirs.
YIELD := MPIR_CVAR_POLLS_BEFORE_YIELD=1 MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 \
	MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=1
CROWDED = $(shell [ $(RANKS) -gt "$$(nproc 2>/dev/null || getconf _NPROCESSORS_ONLN)" ] && echo yes)

# The launcher of .venv-petsc's MPI: its own, or Debian's Open MPI, or the one on PATH.
PETSC_MPIEXEC ?= $(shell command -v .venv-petsc/bin/mpiexec || command -v mpiexec.openmpi || echo mpiexec)
# Open MPI refuses root, which containers run as, and more ranks than cores.
LENIENT := OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 \
	OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe

# The public matrices that the benchmark and the accuracy table include, if you have them.
MATRICES ?= $(PSIMPI_SHARED_MATRICES)

.PHONY: bench-action bench-problems bench-memory bench-profile scale-model paper paper-large
.PHONY: bench-routes bench-reading fuzz balance bench-hosts campaign campaign-action test-64 test-install test-large
.PHONY: bench-derivatives campaign-derivatives survey
.PHONY: test-releases docs run bench accuracy kill-test test test-all test-wheels test-lowest test-slurm lint clean help
.NOTPARALLEL:

run: .venv/.installed ## Install wheels into .venv, and run CONFIG on RANKS ranks
	$(if $(CROWDED),$(YIELD) ).venv/bin/mpiexec -n $(RANKS) .venv/bin/python -m psimpi.run "$(CONFIG)" $(ARGS)

test: .venv-petsc/.installed ## Set up PETSc and SLEPc in .venv-petsc, and run the quick tests
	.venv-petsc/bin/python -m pytest --require-petsc --suite=quick -n 2 $(ARGS)

paper: .venv-petsc/.installed ## Make the paper's table and figures in results/paper, on RANKS ranks
	$(if $(CROWDED),$(YIELD) )$(LENIENT) \
		"$(PETSC_MPIEXEC)" -n $(RANKS) .venv-petsc/bin/python drivers/reproduce.py $(ARGS)

bench: .venv/.installed-dev ## Time ours against SciPy: the survey of arrays, then large matrices on all cores
	OPENBLAS_NUM_THREADS=1 .venv/bin/python drivers bench.survey
	.venv/bin/python drivers bench.whole $(if $(MATRICES),--matrices "$(MATRICES)") $(ARGS)

clean: ## Remove the environments and all that was built; results stay
	rm -rf .venv .venv-petsc .venv-lowest build dist psimpi.egg-info psimpi/backends/*.so

help: ## List these targets. Those below are for work on psimpi itself
	@sed -n 's/^\([a-z0-9-]*\):.*## /\1: /p' Makefile

test-all: .venv-petsc/.installed ## Run every test: also the long sweeps, and 4, 6 and 7 ranks
	.venv-petsc/bin/python -m pytest --require-petsc $(ARGS)

test-wheels: .venv/.installed-dev ## Run the tests that need no PETSc, in .venv
	.venv/bin/python -m pytest $(ARGS)

test-lowest: .venv-lowest/.installed ## Run the quick tests on the lowest versions that setup.cfg admits
	.venv-lowest/bin/python -m pytest --suite=quick -n 2 $(ARGS)

test-slurm: .venv/.installed-dev .venv-petsc/.installed ## As root: submit jobs/ to a two-node SLURM
	bash scripts/test-slurm.sh .venv/bin/python $(ARGS)
	bash scripts/test-slurm.sh .venv-petsc/bin/python $(ARGS)

paper-large: .venv/.installed-dev ## Run and check the default method on A2 at n = 10000
	.venv/bin/python drivers checks.paper_large --ranks $(RANKS)

survey: .venv/.installed-dev ## Time only the arrays and stacks drawn at random, on one core
	OPENBLAS_NUM_THREADS=1 .venv/bin/python drivers bench.survey $(ARGS)

bench-profile: .venv/.installed-dev ## Show where the time goes
	.venv/bin/python drivers bench.time_shares

accuracy: .venv/.installed-dev ## Print our errors and SciPy's against long floats
	OPENBLAS_NUM_THREADS=1 .venv/bin/python drivers checks.accuracy $(if $(MATRICES),"$(MATRICES)")

bench-routes: .venv/.installed-dev ## Time every route on one core, and refit the table of costs
	OPENBLAS_NUM_THREADS=1 .venv/bin/python drivers bench.routes

bench-reading: .venv/.installed-dev ## Time each file format, at two sizes
	.venv/bin/python drivers bench.reading $(ARGS)

fuzz: .venv/.installed-dev ## Read damaged files of every format, under limits on time and memory
	.venv/bin/python drivers checks.fuzz_readers $(ARGS)

bench-memory: .venv/.installed-dev ## Measure the peak memory, beside the dry run's figure
	.venv/bin/python drivers bench.memory_use

bench-action: .venv/.installed-dev .venv-petsc/.installed ## Time actions: the survey, 3-D elements, and other classes
	OPENBLAS_NUM_THREADS=1 .venv/bin/python drivers bench.action_survey
	$(LENIENT) OPENBLAS_NUM_THREADS=1 .venv/bin/python drivers bench.elements --mpiexec "$(PETSC_MPIEXEC)"
	$(LENIENT) .venv/bin/python drivers bench.action --mpiexec "$(PETSC_MPIEXEC)" $(ARGS)

bench-problems: .venv/.installed-dev ## Measure the error and the time of problems with noisy data, and with sensors
	.venv/bin/python drivers bench.problems $(ARGS)
	OPENBLAS_NUM_THREADS=1 .venv/bin/python drivers bench.sensors

bench-derivatives: .venv/.installed-dev ## Time derivatives and gradients, beside SciPy and matfree
	OPENBLAS_NUM_THREADS=1 .venv/bin/python drivers bench.derivatives $(ARGS)

campaign: .venv/.installed-dev ## Check the dense functions on 2000 random matrices with known answers
	OPENBLAS_NUM_THREADS=1 .venv/bin/python drivers checks.campaign_dense $(ARGS)

campaign-action: .venv/.installed-dev ## Check the action on 2000 random problems with known answers
	OPENBLAS_NUM_THREADS=1 .venv/bin/python drivers checks.campaign_action $(ARGS)

campaign-derivatives: .venv/.installed-dev ## Check the derivatives on 2000 random problems, against long floats
	OPENBLAS_NUM_THREADS=1 .venv/bin/python drivers checks.campaign_derivatives $(ARGS)

scale-model: .venv/.installed-dev ## Count the traffic on 4, 16 and 64 ranks, and project it
	.venv/bin/python drivers cluster.scale_model $(ARGS)

bench-hosts: .venv/.installed-dev .venv-petsc/.installed ## As root: time runs on two test hosts, under both MPI libraries
	.venv/bin/python drivers bench.two_hosts $(ARGS)
	.venv-petsc/bin/python drivers bench.two_hosts $(ARGS)

balance: .venv/.installed-dev ## Count each rank's flops on every route, on 16 ranks
	.venv/bin/python drivers cluster.balance $(ARGS)

test-64: .venv/.installed-dev .venv-petsc/.installed ## Run on 64 ranks, under both MPI libraries
	.venv/bin/python drivers checks.many_ranks
	OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 OMPI_MCA_btl=self,vader \
		OMPI_MCA_oob_tcp_if_include=lo .venv-petsc/bin/python drivers checks.many_ranks

test-install: .venv/.installed-dev ## Install as a wheel, an sdist and a git URL, and run each
	bash scripts/test-install.sh "$(PYTHON)"

test-large: .venv/.installed-dev .venv-petsc/.installed ## Check messages and files above 2 GiB
	mkdir -p build
	.venv/bin/mpiexec -n 2 .venv/bin/python drivers checks.large_messages build
	$(LENIENT) "$(PETSC_MPIEXEC)" -n 2 .venv-petsc/bin/python drivers checks.large_messages

test-releases: .venv/.installed-dev ## Run the releases' programs, and resume their checkpoints
	.venv/bin/python drivers checks.releases

kill-test: .venv/.installed-dev ## Kill runs at random moments, and resume them on other rank counts
	.venv/bin/python drivers checks.kill_resume $(ARGS)

docs: .venv/.installed ## Write docs/api.md from the docstrings
	.venv/bin/python drivers/api_page.py

lint: .venv/.installed-dev ## Check style, types and the directions of imports
	.venv/bin/python -m ruff check .
	.venv/bin/python -m ruff format --check .
	.venv/bin/python -m mypy
	.venv/bin/lint-imports
	.venv/bin/shellcheck --external-sources .ci/run scripts/*.sh jobs/submit jobs/*.sh jobs/*.sbatch

.venv/bin/pip:
	"$(PYTHON)" -m venv .venv

.venv/.installed: $(INSTALLED_FROM) | .venv/bin/pip
	@echo "Installing psimpi, its wheels and MPICH into .venv"
	.venv/bin/python $(PIP_INSTALL) --editable ".[mpich]"
	@touch $@

.venv/.installed-dev: $(INSTALLED_FROM) | .venv/bin/pip
	@echo "Installing psimpi, its wheels, MPICH, pytest and the linters into .venv"
	.venv/bin/python $(PIP_INSTALL) --editable ".[mpich,dev]"
	@touch $@ .venv/.installed

.venv-lowest/.installed: $(INSTALLED_FROM) scripts/lowest-venv.sh
	bash scripts/lowest-venv.sh .venv-lowest
	@touch $@

.venv-petsc/constraints.txt:
	bash scripts/petsc-venv.sh "$(PYTHON)" .venv-petsc

.venv-petsc/.installed: $(INSTALLED_FROM) .venv-petsc/constraints.txt
	@echo "Installing psimpi, its wheels and pytest into .venv-petsc"
	.venv-petsc/bin/python $(PIP_INSTALL) --constraint .venv-petsc/constraints.txt --editable ".[test]"
	@touch $@
