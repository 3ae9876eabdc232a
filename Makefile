VENV := target/venv
PEERS := gateway/cli/tests/peers/requirements.txt
export PATH := $(PATH):$(HOME)/.cargo/bin:/usr/sbin:/sbin

.PHONY: build demo test bench lint

build:
	@scripts/install-packages build
	cargo build --release --locked -p crateway-cli -p crateway-rig

demo: build
	@[ "$$(id -u)" != 0 ] || scripts/install-packages network
	@scripts/demo

test: $(VENV)/peers-installed
	@scripts/install-packages build
	@[ "$$(id -u)" != 0 ] || scripts/install-packages network
	cargo test --workspace --locked

# Needs root. CONTROLHUB is a command that runs ControlHub; FLAGS go to `crateway-rig bench`.
bench: build $(VENV)/peers-installed
	@scripts/install-packages network
	$(or $(CARGO_TARGET_DIR),target)/release/crateway-rig bench --python $(abspath $(VENV))/bin/python \
		$(if $(CONTROLHUB),--controlhub '$(CONTROLHUB)') $(FLAGS)

lint: $(VENV)/linters-installed
	@scripts/install-packages build
	cargo fmt --all --check
	cargo clippy --workspace --all-targets --locked -- -D warnings
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy --strict --ignore-missing-imports --cache-dir target/mypy bench-rig/src

$(VENV)/bin/python:
	@scripts/install-packages python
	python3 -m venv $(VENV)

$(VENV)/peers-installed: $(PEERS) | $(VENV)/bin/python
	$(VENV)/bin/pip install --quiet -r $<
	@touch $@

$(VENV)/linters-installed: .ci/requirements.txt | $(VENV)/bin/python
	$(VENV)/bin/pip install --quiet -r $<
	@touch $@
