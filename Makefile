VENV := target/venv
PEERS := gateway/cli/tests/peers/requirements.txt
export PATH := $(PATH):$(HOME)/.cargo/bin:/usr/sbin:/sbin

.PHONY: build demo test lint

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

lint: $(VENV)/linters-installed
	@scripts/install-packages build
	cargo fmt --all --check
	cargo clippy --workspace --all-targets --locked -- -D warnings
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .

$(VENV)/bin/python:
	@scripts/install-packages python
	python3 -m venv $(VENV)

$(VENV)/peers-installed: $(PEERS) | $(VENV)/bin/python
	$(VENV)/bin/pip install --quiet -r $<
	@touch $@

$(VENV)/linters-installed: .ci/requirements.txt | $(VENV)/bin/python
	$(VENV)/bin/pip install --quiet -r $<
	@touch $@
