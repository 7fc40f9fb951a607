# Each target sets up what it needs in $(VENV). To choose the build of torch: make TORCH=torch==2.13.0
PYTHON ?= python3
VENV ?= .venv
TORCH ?= torch
DEVICE ?= cpu
CAPABILITY ?= 90
RUN := $(VENV)/bin/python
NATIVE := setup.py pyproject.toml $(wildcard kernels/fjlt_kernels/cpu/csrc/*/*)
CXX_FILES := $(wildcard kernels/fjlt_kernels/cpu/csrc/*/* tests/native/*.cpp tests/native/plain_avx512/* tests/emulator/machine/*)
PYTEST := OMP_NUM_THREADS=1 OMP_WAIT_POLICY=PASSIVE $(RUN) -m pytest -n 2 --dist worksteal -q

# Installs skip byte-compiling, so each module must be cached when it is first imported.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo demo-ptx test test-fast test-slow test-ptx durations lint format gpu-cost bench data docs notebooks sanitize neon avx512 triton-matrix oldest packaging

demo: $(VENV)/.library
	$(RUN) -m fjlt_torch demo

# The main job on the demo's text, through the compiled GPU kernels in the emulator.
demo-ptx: $(VENV)/.test
	CUDA_VISIBLE_DEVICES= $(RUN) -m benchmarks.card main --quick --emulate $(CAPABILITY) --minutes 60

test: $(VENV)/.test
	$(PYTEST) --suite usual

test-fast: $(VENV)/.test
	$(PYTEST) --suite fast

test-slow: $(VENV)/.test
	$(PYTEST) --suite slow

test-ptx: $(VENV)/.test
	$(PYTEST) --suite emulated --capability $(CAPABILITY)

# Runs the tests, and records which of them are too slow for test-fast.
durations: $(VENV)/.test
	$(PYTEST) --suite usual --record-durations

lint: $(VENV)/.test
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(VENV)/bin/clang-format --dry-run --Werror $(CXX_FILES)
	$(VENV)/bin/lint-imports --no-cache
	$(RUN) -m mypy

format: $(VENV)/.test
	$(RUN) -m ruff format .
	$(VENV)/bin/clang-format -i $(CXX_FILES)

# What the GPU kernels execute on the benchmark's data. It needs `make data`, but no GPU.
gpu-cost: $(VENV)/.bench
	CUDA_VISIBLE_DEVICES= $(RUN) -m benchmarks.gpu_cost --capability $(CAPABILITY) $(SUITES)

bench: $(VENV)/.bench
	$(RUN) -m benchmarks --device $(DEVICE) $(SUITES)

# The sources of the benchmark's data, on Debian or Ubuntu. It needs root.
data:
	apt-get install -y --no-install-recommends dataset-fashion-mnist wordnet-base mate-backgrounds plasma-workspace-wallpapers

# Builds the manual into build/site. A broken link is an error.
docs: $(VENV)/.docs
	$(RUN) -m mkdocs build

# Runs the notebooks, and saves their outputs in them.
notebooks: $(VENV)/.notebooks
	$(RUN) notebooks/run.py $(NOTEBOOKS)

sanitize: $(VENV)/.test
	$(RUN) tests/native/run.py sanitize

# Needs Debian's g++-aarch64-linux-gnu and qemu-user.
neon: $(VENV)/.test
	$(RUN) tests/native/run.py neon

# Needs Bochs and a Linux kernel: see tests/native/bochs.py.
avx512: $(VENV)/.test
	$(RUN) tests/native/run.py avx512

triton-matrix: $(VENV)/.test
	$(RUN) -m tests.kernels.triton_matrix --jobs 2

# The oldest supported torch, with the Triton that it pins. That needs Debian's lld-19 to compile for AMD.
oldest:
	TRITON_HIP_LLD_PATH=/usr/bin/ld.lld-19 $(MAKE) VENV=.venv-oldest TORCH=torch==2.8.0 PINS="numpy==2.2.6" test test-ptx

packaging: $(VENV)/.test
	$(RUN) tests/project/packaging_check.py --torch "$(TORCH)"

$(VENV)/.torch:
	$(PYTHON) -m venv $(VENV)
	$(RUN) -m pip install --quiet --no-compile "$(TORCH)" $(PINS)
	touch $@

$(VENV)/.library: $(VENV)/.torch $(NATIVE)
	$(RUN) -m pip install --quiet --no-compile --editable .
	touch $@

$(VENV)/.%: $(VENV)/.torch $(NATIVE)
	$(RUN) -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@ $(VENV)/.library
