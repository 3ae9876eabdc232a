VENV := target/venv
PEERS := gateway/cli/tests/peers/requirements.txt
RELEASE := $(or $(CARGO_TARGET_DIR),target)/release
PREFIX ?= /usr/local
export PATH := $(PATH):$(HOME)/.cargo/bin:/usr/sbin:/sbin

.PHONY: build demo test test-checker test-installs test-vm fuzz soak bench dist install lint

build:
	@scripts/install-packages build
	cargo build --release --locked -p crateway-cli -p crateway-rig -p crateway-c
	@# Apart, or it would get the others' features, and with them an embedded gateway.
	cargo build --release --locked -p crateway-uhal

demo: build
	@[ "$$(id -u)" != 0 ] || scripts/install-packages network
	@scripts/demo

# Without root, a test whose tools are missing says that it was skipped.
test: $(VENV)/peers-installed
	@scripts/install-packages build
	@[ "$$(id -u)" != 0 ] || scripts/install-packages network test
	cargo build --workspace --all-targets --locked
	scripts/test

test-checker:
	@scripts/install-packages build python
	scripts/break_engines.py

# These two need root.
test-installs: dist $(VENV)/peers-installed
	@scripts/install-packages network test
	scripts/test-installs

test-vm: build
	scripts/vm/run $(RELEASE)

# Each target runs for SECONDS, 300 by default.
fuzz:
	@scripts/install-packages build network
	scripts/fuzz $(SECONDS)

# Needs root. FLAGS go to `crateway-rig soak`.
soak: build
	@scripts/install-packages network
	$(RELEASE)/crateway-rig soak $(FLAGS)

# Needs root. CONTROLHUB is a command that runs ControlHub; FLAGS go to `crateway-rig bench`.
bench: dist $(VENV)/peers-installed
	@scripts/install-packages network
	$(VENV)/bin/pip install --quiet --force-reinstall --no-index dist/*.whl
	$(RELEASE)/crateway-rig bench --python $(abspath $(VENV))/bin/python \
		$(if $(CONTROLHUB),--controlhub '$(CONTROLHUB)') $(FLAGS)

dist: build $(VENV)/tools-installed
	@scripts/install-packages dist
	scripts/dist

# After `make build`, so that root need not run cargo.
install:
	scripts/stage $(RELEASE) $(DESTDIR)$(PREFIX)
	sed -i 's|^\(Exec[A-Za-z]*\)=/usr/|\1=$(PREFIX)/|' $(DESTDIR)$(PREFIX)/lib/systemd/system/crateway.service
	[ -n "$(DESTDIR)" ] || [ "$$(id -u)" != 0 ] || ldconfig

lint: $(VENV)/tools-installed
	@scripts/install-packages build
	cargo fmt --all --check
	rustfmt --edition 2024 --check fuzz/targets/*.rs
	scripts/import_circles.py
	cargo clippy --workspace --all-targets --locked -- -D warnings
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy --strict --ignore-missing-imports --cache-dir target/mypy \
		gateway/python/crateway examples/python bench-rig/src packaging scripts

$(VENV)/bin/python:
	@scripts/install-packages python
	python3 -m venv $(VENV)

$(VENV)/peers-installed: $(PEERS) | $(VENV)/bin/python
	$(VENV)/bin/pip install --quiet -r $<
	@touch $@

$(VENV)/tools-installed: .ci/requirements.txt | $(VENV)/bin/python
	$(VENV)/bin/pip install --quiet -r $<
	@touch $@
