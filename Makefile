PYTHON ?= python3
# The PyTorch release that the tests are run against. The index decides whether it is the CPU build.
TORCH ?= torch==2.13.0
BIN := $(if $(filter Windows_NT,$(OS)),Scripts,bin)

.PHONY: demo test docs test-gpu test-sycl bench clean

demo: .venv-demo/installed
	.venv-demo/$(BIN)/python examples/demo.py

# Two workers with one BLAS thread each beat one worker with two.
test: .venv-test/installed
	.venv-test/$(BIN)/ruff check .
	.venv-test/$(BIN)/ruff format --check .
	.venv-test/$(BIN)/mypy
	OMP_NUM_THREADS=1 .venv-test/$(BIN)/pytest -q -n 2 --dist worksteal

docs: .venv-test/installed
	rm -rf docs/gallery docs/reference
	.venv-test/$(BIN)/sphinx-build -q -W --keep-going -E docs build/site

test-gpu: .venv-test/installed
	.venv-test/$(BIN)/pytest -q tests --require-gpu

# The contract tests on dpnp and Intel's OpenCL device for the CPU. It installs 3 GB, so CI leaves it out.
test-sycl: .venv-sycl/installed
	OCL_ICD_FILENAMES=$(abspath .venv-sycl/lib/libintelocl.so) STEROID_TEST_SYCL=1 .venv-sycl/$(BIN)/pytest -q -k dpnp \
		tests/backends/test_kernels.py tests/backends/test_every_device.py tests/decompose/test_contracts.py

# For example: make bench ARGS="--backend torch --device cuda"
# DATA is the folder of the public files that bench/plants.py and bench/crossings.py name.
# The scripts that time short calls have the machine to themselves. The long ones then run two at a time.
TIMED = small batches fields training dense scale short wide decoupling files launches
LONG = narx truth ablation sources pipelines shared
bench: .venv-bench/installed
	rm -rf build/bench && mkdir -p build/bench
	$(MAKE) $(TIMED:%=build/bench/%.txt)
	$(MAKE) build/bench/crossings.txt ARGS=$(DATA)
	OMP_NUM_THREADS=1 $(MAKE) -j 2 $(patsubst %,build/bench/%.txt,$(if $(DATA),$(LONG),$(filter-out narx,$(LONG)))) ARGS=
	tail -n +1 build/bench/*.txt

build/bench/%.txt:
	.venv-bench/$(BIN)/python -u bench/$*.py $(ARGS) $(if $(filter narx,$*),$(DATA)) > $@

.venv-demo/installed: pyproject.toml
	$(PYTHON) -m venv .venv-demo
	.venv-demo/$(BIN)/pip install -q -e '.[examples]'
	touch $@

.venv-test/installed: pyproject.toml
	$(PYTHON) -m venv .venv-test
	.venv-test/$(BIN)/pip install -q '$(TORCH)' -e '.[test]'
	touch $@

# The peers hold NumPy back, so they are kept apart from the tests.
.venv-bench/installed: pyproject.toml
	$(PYTHON) -m venv .venv-bench
	.venv-bench/$(BIN)/pip install -q '$(TORCH)' -e '.[test,peers]'
	touch $@

.venv-sycl/installed: pyproject.toml
	$(PYTHON) -m venv .venv-sycl
	.venv-sycl/$(BIN)/pip install -q '$(TORCH)' -e . dpnp intel-opencl-rt array-api-strict hypothesis pytest sympy
	touch $@

clean:
	rm -rf .venv-bench .venv-sycl .venv-demo .venv-test build dist docs/gallery docs/reference
