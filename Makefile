# Builds and the test bed's parts are kept outside the checkout, so a second clone is quick too.
export FLOWGRANT_CACHE ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/flowgrant
export CARGO_TARGET_DIR ?= $(FLOWGRANT_CACHE)/target
export FLOWGRANT := $(CARGO_TARGET_DIR)/debug/flowgrant

TESTBED := python3 hack/testbed.py
TEST_PARTS := keep airflow airflow-copies controller-manager helm gitops
# The end-to-end tests mostly wait, so more of them run at once than there are cores.
TEST_THREADS ?= 4

.PHONY: help build demo demo-airflow test soak soak-faults fuzz bench image dist up down lint generate picture

help: ## List the targets
	@sed -n 's/^\([a-z-]*\):.*## /\1\t/p' Makefile | expand -t 14

build: ## Build the debug binary
	cargo build --locked

# The binary is built while the test bed is, and each demo waits for it. Building it incrementally would take longer.
demo demo-airflow: export CARGO_INCREMENTAL = 0

demo: ## Show the operator at work on a real API server and a real Keep
	cargo build --locked & $(TESTBED) run hack/demo.sh

demo-airflow: ## Show it on a real Airflow
	cargo build --locked & TESTBED_PARTS=airflow $(TESTBED) run hack/demo-airflow.sh

test: ## Run every test; ARGS=name runs some
	cargo test --locked --no-run
	TESTBED_PARTS='$(TEST_PARTS)' $(TESTBED) run cargo test --locked --no-fail-fast -- --test-threads=$(TEST_THREADS) $(ARGS)

soak: ## Simulate 100,000 runs of each scenario of the loop, in an optimised build
	FLOWGRANT_RUNS=100000 cargo test --locked --profile bench --features internals --lib the_loop_keeps_its_promises

soak-faults: ## Run a thousand fault schedules, on the operator that the benchmarks use
	cargo bench --locked --features internals --no-run
	FLOWGRANT_OPERATOR=$(CARGO_TARGET_DIR)/release/flowgrant FLOWGRANT_SCHEDULES=1000 $(MAKE) test ARGS='faults:: --show-output'

fuzz: ## Fuzz each parser for ten minutes; ARGS=name runs some
	hack/fuzz.sh $(ARGS)

bench: ## Run the benchmarks; ARGS=name runs some
	cargo bench --locked --features internals --no-run
	TESTBED_PARTS='keep airflow airflow-copies' $(TESTBED) run cargo bench --locked --features internals -- $(ARGS)

image: ## Build the image, as dist/flowgrant.oci.tar
	hack/image.sh dist/flowgrant.oci.tar

dist: ## Build the image, the command line's archive, the chart, an SBOM and checksums, in dist/
	rm -rf dist
	hack/dist.sh dist

up: ## Start the control plane, Keep and Airflow, and write .testbed/env
	TESTBED_PARTS='$(TEST_PARTS)' $(TESTBED) up

down: ## Stop them
	$(TESTBED) down

lint: build ## Check formatting, lints, types, links and generated files
	hack/lint.sh

generate: build ## Write the generated files again
	hack/generate.sh .

picture: build ## Record the demo as the README's picture
	$(TESTBED) run hack/demo.sh | python3 hack/picture.py docs/images/demo.svg
