# Each target first installs what it lacks, so `sudo make demo` works on a fresh Debian that has Node.

BUILD_PACKAGES := clang libbpf-dev linux-libc-dev
DEMO_PACKAGES := iproute2
# promtool comes in the prometheus package.
TEST_PACKAGES := $(DEMO_PACKAGES) bpftool conntrack curl ethtool nftables nginx openssl procps prometheus tcpdump
TEST_PACKAGES += fish git ipset iptables man-db python3 strace systemd zsh
DEB_PACKAGES := build-essential debhelper
SERVER_PACKAGES := $(DEMO_PACKAGES) $(DEB_PACKAGES) curl e2fsprogs ethtool git lintian mmdebstrap nftables nginx qemu-system-x86
SOAK_PACKAGES := $(DEMO_PACKAGES) bpftool
BENCH_PACKAGES := $(DEMO_PACKAGES) conntrack curl ethtool haproxy nftables nginx wrk

TFOCTL := dist/cli/main.js
BIN := node_modules/.bin
export PATH := $(PATH):/usr/sbin:/sbin

.PHONY: build demo install uninstall deb test test-servers bench fuzz mutate soak clean root node
.NOTPARALLEL:

build: node node_modules/.package-lock.json
	@.ci/install-packages $(BUILD_PACKAGES)
	$(BIN)/tsc
	@chmod +x $(TFOCTL)
	$(TFOCTL) build

demo: root build
	@.ci/install-packages $(DEMO_PACKAGES)
	$(TFOCTL) demo

# Both take PREFIX (/usr/local), SYSCONFDIR (/etc) and DESTDIR.
install: build
	packaging/program-files install
	packaging/system-files install

uninstall:
	packaging/program-files uninstall
	packaging/system-files uninstall

deb: build
	@.ci/install-packages $(DEB_PACKAGES)
	packaging/build-deb

test: root build
	@.ci/install-packages $(TEST_PACKAGES)
	$(BIN)/biome ci --error-on-warnings .
	$(BIN)/tsc -p test/bench
	$(BIN)/tsc -p test/soak
	$(BIN)/vitest run

# EXCEPT names files to leave out, without .test.ts.
test-servers: root build
	@.ci/install-packages $(SERVER_PACKAGES)
	$(BIN)/vitest run --config test/servers/vitest.config.ts $(foreach name,verifier $(EXCEPT),--exclude '**/$(name).test.ts')

# For example: sudo make bench ARGS="--quick connections download"
bench: root build
	@.ci/install-packages $(BENCH_PACKAGES)
	npm run --silent bench -- $(ARGS)

FUZZ_RUNS ?= 10000000
fuzz: root build
	FUZZ_RUNS=$(FUZZ_RUNS) $(BIN)/vitest run engine/fuzz bpf/agreement

# For example: make mutate ARGS="--seed 7 --size 50 --files fairness/"
mutate: node node_modules/.package-lock.json test/mutate/node_modules/.package-lock.json
	$(BIN)/tsc -p test/mutate
	nice node test/mutate/build/test/mutate/main.js $(ARGS)

# Two minutes at rest follow the load, so this ends within ten.
SOAK_SECONDS ?= 420
soak: root build
	@.ci/install-packages $(SOAK_PACKAGES)
	$(BIN)/tsc -p test/soak
	SOAK_SECONDS=$(SOAK_SECONDS) $(BIN)/vitest run --config test/soak/vitest.config.ts

clean:
	rm -rf dist build test/mutate/build

# A linked node_modules is another checkout's, and npm ci would empty it.
node_modules/.package-lock.json: package-lock.json
	@test -L node_modules || npm ci --include=dev --ignore-scripts --no-audit --no-fund

# Apart from the others, since only `make mutate` needs StrykerJS and the Babel that it brings.
test/mutate/node_modules/.package-lock.json: test/mutate/package-lock.json
	npm ci --prefix test/mutate --include=dev --ignore-scripts --no-audit --no-fund

root:
	@test "$$(id -u)" = 0 || { \
	  echo "This needs root, to load BPF programs and make network namespaces. Run: sudo make $(MAKECMDGOALS)" >&2; \
	  exit 1; }

node:
	@node -e 'const [a, b] = process.versions.node.split("."); process.exit(a * 100 + +b < 2019 ? 1 : 0)' 2>/dev/null || { \
	  echo 'This needs Node 20.19 or later on the PATH. If sudo hides yours: sudo env "PATH=$$PATH" make $(MAKECMDGOALS)' >&2; \
	  exit 1; }
