VENV := target/venv
PEERS := gateway/cli/tests/peers/requirements.txt
# With ARCH, a build is that of the packages: for an old glibc, or for another architecture.
TOOLCHAIN := $(if $(ARCH),scripts/toolchain $(ARCH))
TRIPLE := $(if $(ARCH),/$(ARCH)-unknown-linux-gnu$(if $(filter armv7,$(ARCH)),eabihf))
RELEASE := $(or $(CARGO_TARGET_DIR),target)$(TRIPLE)/release
# The OPC UA server is always built apart, so that its library changes no other crate's features. It is not cross-built.
OTHERS := --workspace --exclude crateway-opcua
OPCUA := --profile opcua --locked -p crateway-opcua
OPCUA_PROGRAM := $(dir $(RELEASE))opcua/crateway-opcua
IS_NATIVE := $(filter $(ARCH)%,$(shell uname -m))
NOTICES := $(RELEASE)/LICENSE-THIRD-PARTY
PREFIX ?= /usr/local
export PATH := $(PATH):$(HOME)/.cargo/bin:/usr/sbin:/sbin

.PHONY: programs build opcua demo test test-checker test-installs test-vm test-cluster test-arm fuzz soak bench dist install lint check-arm

programs:
	@scripts/install-packages build
	$(TOOLCHAIN) cargo build --release --locked -p crateway-cli -p crateway-rig -p crateway-c

build: programs
	@# Apart, or it would get the others' features, and with them an embedded gateway.
	$(TOOLCHAIN) cargo build --release --locked -p crateway-uhal
ifdef IS_NATIVE
	$(MAKE) opcua
	install $(OPCUA_PROGRAM) $(RELEASE)
endif
	$(TOOLCHAIN) packaging/notices.py $(NOTICES) crateway-cli,crateway-rig,crateway-c crateway-uhal $(if $(IS_NATIVE),crateway-opcua)

opcua:
	$(TOOLCHAIN) cargo build $(OPCUA)

demo: programs
	@[ "$$(id -u)" != 0 ] || scripts/install-packages network
	@scripts/demo $(RELEASE)

# Without root, a test whose tools are missing says that it was skipped.
test: $(VENV)/peers-installed
	@scripts/install-packages build
	@[ "$$(id -u)" != 0 ] || scripts/install-packages network test
	cargo build $(OTHERS) --all-targets --locked
	$(MAKE) opcua
	install $(OPCUA_PROGRAM) $(or $(CARGO_TARGET_DIR),target)/debug
	scripts/test

test-checker:
	@scripts/install-packages build python
	scripts/break_engines.py

# These four need root.
test-installs: dist $(VENV)/peers-installed
	@scripts/install-packages network test
	scripts/test-installs

# GUESTS may name some of those in scripts/vm/run.
test-vm: dist
	scripts/vm/run $(GUESTS)

test-cluster: dist
	scripts/cluster/run

test-arm: build
	@scripts/install-packages network
	$(MAKE) dist ARCH=aarch64
	$(MAKE) dist ARCH=armv7
	scripts/toolchain aarch64 scripts/test-arm $(RELEASE)
	scripts/toolchain armv7 scripts/test-arm $(RELEASE)
	scripts/vm/run aarch64

# Each target runs for SECONDS, 300 by default.
fuzz:
	@scripts/install-packages build network
	scripts/fuzz $(SECONDS)

# Needs root. FLAGS go to `crateway-rig soak`.
soak: programs
	@scripts/install-packages network
	$(RELEASE)/crateway-rig restarts
	$(RELEASE)/crateway-rig soak $(FLAGS)

# Needs root. CONTROLHUB is a command that runs ControlHub; FLAGS go to `crateway-rig bench`.
bench: build dist $(VENV)/peers-installed
	@scripts/install-packages network
	$(VENV)/bin/pip install --quiet --force-reinstall --no-index dist/*.whl
	$(RELEASE)/crateway-rig bench --python $(abspath $(VENV))/bin/python \
		$(if $(CONTROLHUB),--controlhub '$(CONTROLHUB)') $(FLAGS)

ifdef ARCH
dist: build $(VENV)/tools-installed
	@scripts/install-packages dist
	$(TOOLCHAIN) scripts/dist $(ARCH)
else
dist:
	$(MAKE) dist ARCH=$$(uname -m | sed 's/armv7.*/armv7/')
endif

# After `make build`, so that root need not run cargo.
install:
	@[ -s $(NOTICES) ] || { echo "$(NOTICES) is missing: run \`make build\` first" >&2; exit 1; }
	scripts/stage $(RELEASE) $(DESTDIR)$(PREFIX)
	sed -i 's|^\(Exec[A-Za-z]*\)=/usr/bin/crateway|\1=$(PREFIX)/bin/crateway|' $(DESTDIR)$(PREFIX)/lib/systemd/system/crateway*.service
	[ -n "$(DESTDIR)" ] || [ "$$(id -u)" != 0 ] || ldconfig

lint: $(VENV)/tools-installed
	@scripts/install-packages build
	cargo fmt --all --check
	rustfmt --edition 2024 --check fuzz/targets/*.rs
	scripts/import_circles.py
	cargo clippy $(OTHERS) --all-targets --locked -- -D warnings
	@# `cargo clippy` would go through all of the server's dependencies a second time.
	$(MAKE) opcua
	RUSTC_WRAPPER=clippy-driver $(TOOLCHAIN) cargo rustc $(OPCUA) -- -D warnings
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy --strict --ignore-missing-imports --cache-dir target/mypy \
		gateway/python/crateway examples/python bench-rig/src packaging scripts

check-arm:
	@scripts/install-packages build
	scripts/toolchain aarch64 cargo check $(OTHERS) --locked
	scripts/toolchain armv7 cargo check $(OTHERS) --locked

$(VENV)/bin/python:
	@scripts/install-packages python
	python3 -m venv $(VENV)

$(VENV)/peers-installed: $(PEERS) | $(VENV)/bin/python
	$(VENV)/bin/pip install --quiet -r $<
	@touch $@

$(VENV)/tools-installed: .ci/requirements.txt | $(VENV)/bin/python
	$(VENV)/bin/pip install --quiet -r $<
	@touch $@
