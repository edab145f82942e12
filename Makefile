# Builds, installs and tests pveauth. `make help` lists the targets.

PREFIX  ?= /usr/local
LIBDIR  ?= $(PREFIX)/lib
PROFILE ?= release
CARGO   ?= cargo
CARGO_TARGET_DIR ?= target
INSTALL_PACKAGES = scripts/install-packages

VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
BUILT    = $(CARGO_TARGET_DIR)/$(if $(filter dev,$(PROFILE)),debug,$(PROFILE))
SHARE    = $(PREFIX)/share
SAMPLES := $(shell find config -type f ! -name '*.in' ! -path 'config/systemd/*')

# Every installed file, as SOURCE:DESTINATION.
PROGRAMS = \
	$(BUILT)/pveauth:$(PREFIX)/bin/pveauth \
	$(BUILT)/pveauth-sudo:$(PREFIX)/bin/pveauth-sudo \
	$(BUILT)/pveauthd:$(PREFIX)/sbin/pveauthd \
	$(BUILT)/pveauth-helper:$(PREFIX)/libexec/pveauth/pveauth-helper \
	$(BUILT)/pveauth-gateway:$(PREFIX)/libexec/pveauth/pveauth-gateway \
	config/systemd/pveauth-lingering-generator:$(PREFIX)/lib/systemd/system-generators/pveauth-lingering-generator
DATA = \
	$(BUILT)/libpam_pve.so:$(LIBDIR)/security/pam_pve.so \
	$(BUILT)/libnss_pve.so:$(LIBDIR)/libnss_pve.so.2 \
	$(BUILT)/libpveauth.so:$(LIBDIR)/libpveauth.so.1 \
	libpveauth/include/pveauth.h:$(PREFIX)/include/pveauth.h \
	$(foreach f,$(wildcard libpveauth/examples/*.c),$f:$(SHARE)/pveauth/examples/$(notdir $f)) \
	cli/completions/pveauth.bash:$(SHARE)/bash-completion/completions/pveauth \
	cli/completions/_pveauth:$(SHARE)/zsh/$(ZSH_FUNCTIONS)/_pveauth \
	cli/completions/pveauth.fish:$(SHARE)/fish/vendor_completions.d/pveauth.fish \
	$(foreach f,$(wildcard docs/man/*.[1-8]),$f:$(SHARE)/man/man$(subst .,,$(suffix $f))/$(notdir $f))
TEMPLATES = \
	$(foreach f,$(SAMPLES),$f:$(SHARE)/pveauth/$(f:config/%=%)) \
	config/pveauth.pc.in:$(LIBDIR)/pkgconfig/pveauth.pc \
	config/systemd/pveauth.service.in:$(PREFIX)/lib/systemd/system/pveauth.service
LINKS = \
	libpveauth.so.1:$(LIBDIR)/libpveauth.so \
	$(foreach name,$(GUEST_COMMANDS),../../../bin/pveauth:$(PREFIX)/libexec/pveauth/bin/$(name)) \
	pveauth.1:$(SHARE)/man/man1/pveauth-sudo.1 \
	pveauth.service:$(PREFIX)/lib/systemd/system/pveauth-refresh.service \
	pveauth.pc:$(LIBDIR)/pkgconfig/libpveauth.pc
GUEST_COMMANDS = qm qmrestore pct pvesm vzdump pvesh
ZSH_FUNCTIONS = $(if $(filter /usr,$(PREFIX)),vendor-completions,site-functions)

# $(call each,PAIRS,COMMAND) runs COMMAND with $from and $to set.
each = set -e; umask 022; for pair in $1; do from=$${pair%%:*}; to="$(DESTDIR)$${pair\#*:}"; $2; done
# PAM searches only its own directory, so anywhere else a stack needs the module's full path.
IN_PAM_DIRECTORY = $(and $(filter /usr,$(PREFIX)),$(wildcard $(LIBDIR)/security/pam_deny.so))
WIRED_AS = $(if $(IN_PAM_DIRECTORY),,$(LIBDIR)/security/)pam_pve.so
FILL_IN = sed -E 's|@PREFIX@|$(PREFIX)|g; s|@LIBDIR@|$(patsubst $(PREFIX)/%,$${prefix}/%,$(LIBDIR))|g; \
	s|@VERSION@|$(VERSION)|g; /^[^\#]/s|pam_pve\.so|$(WIRED_AS)|; \
	s|/usr/bin/pveauth key|$(PREFIX)/bin/pveauth key|; s|/usr/bin/pveauth-sudo.*|$(PREFIX)/bin/pveauth-sudo|'
LDCONFIG = if [ -z "$(DESTDIR)" ] && [ "$$(id -u)" = 0 ]; then PATH="$$PATH:/sbin" ldconfig; fi

# The tests and the demo take the quick profile unless told otherwise.
QUICK = $(if $(filter file,$(origin PROFILE)),dev,$(PROFILE))
AS_ROOT = $(if $(filter 0,$(shell id -u)),,sudo -E env "PATH=$$PATH")
OPENID_PROVIDER = tests/e2e/servers/oidc
LAST_RELEASE = build/released/ddc3c93
LDAP_PEERS = build/ldap-peers
PROMETHEUS = build/prometheus

.PHONY: build install uninstall deb demo test test-systemd bench fuzz lint clean help

build: ## compile everything (PROFILE=dev is quicker)
	@# sudo hides the user's cargo; `make && sudo make install` must still work.
	@if command -v $(CARGO) >/dev/null || [ ! -x $(BUILT)/pveauth ]; then \
		$(INSTALL_PACKAGES) build && $(CARGO) build --workspace --profile $(PROFILE) $(BUILD_OPTIONS); fi

install: build ## install under DESTDIR and PREFIX; no login changes until `pveauth setup`
	@$(call each,$(PROGRAMS),install -D -m 755 $$from "$$to")
	@# The kernel lets no other process of the user's into a program that the user cannot read.
	@chmod 711 "$(DESTDIR)$(PREFIX)/libexec/pveauth/pveauth-gateway"
	@$(call each,$(DATA),install -D -m 644 $$from "$$to")
	@$(call each,$(TEMPLATES),$(FILL_IN) $$from | install -D -m 644 /dev/stdin "$$to")
	@$(call each,$(LINKS),mkdir -p "$${to%/*}"; ln -sf $$from "$$to")
	@$(LDCONFIG)
	@echo "Installed in $(DESTDIR)$(PREFIX)."

uninstall: ## undo `pveauth setup`, and remove what install put there
	@if [ -z "$(DESTDIR)" ] && grep -qsF '$(WIRED_AS)' /etc/pam.d/* /usr/share/pam-configs/pveauth; then \
		$(PREFIX)/bin/pveauth setup --undo; fi
	@$(call each,$(PROGRAMS) $(DATA) $(TEMPLATES) $(LINKS),rm -f "$$to")
	@rm -rf "$(DESTDIR)$(SHARE)/pveauth" "$(DESTDIR)$(PREFIX)/libexec/pveauth"
	@$(LDCONFIG)

deb: ## make the Debian package, in build/
	@$(INSTALL_PACKAGES) deb
	@PROFILE=$(PROFILE) debian/build-package

demo: ## log in to the sample cluster; the host's logins stay as they are
	@demo/run

test: ## install what the tests need, and run them all (the end-to-end ones as root)
	@$(INSTALL_PACKAGES) test
	@$(MAKE) -s $(OPENID_PROVIDER)/node_modules $(LAST_RELEASE) $(PROMETHEUS)
	$(CARGO) test --workspace --profile $(QUICK)
	@$(MAKE) -s build PROFILE=$(QUICK)
	$(AS_ROOT) env PROFILE=$(QUICK) /usr/bin/python3 -B tests/e2e/side_by_side.py

test-systemd: ## build, install and use the package on Debian 13 under systemd (as root)
	@$(INSTALL_PACKAGES) test-systemd
	$(AS_ROOT) env PROFILE=$(QUICK) tests/systemd/run

$(OPENID_PROVIDER)/node_modules: $(OPENID_PROVIDER)/package-lock.json
	npm ci --ignore-scripts --no-audit --no-fund --prefix $(OPENID_PROVIDER)

# The tests of an upgrade run its programs beside today's.
$(LAST_RELEASE):
	scripts/build-release $(notdir $@)

# Installing these would change this machine's logins.
$(LDAP_PEERS):
	scripts/unpack-packages $@ sssd-ldap libpam-sss libnss-sss nslcd libpam-ldapd

# Installing these would add an account, and start their services.
$(PROMETHEUS):
	scripts/unpack-packages $@ prometheus prometheus-node-exporter

bench: build ## measure against pam_unix, nss_files and other peers (as root); BENCH=--help lists the parts
	@$(INSTALL_PACKAGES) bench
	@$(MAKE) -s $(LDAP_PEERS)
	$(AS_ROOT) env PROFILE=$(PROFILE) tests/sandbox /usr/bin/python3 -B tests/bench/run.py $(BENCH)

fuzz: ## fuzz every parser
	tests/fuzz/run

lint: ## formatting, clippy, shellcheck, flake8, licences and duplicate crates
	@$(INSTALL_PACKAGES) lint
	@scripts/lint

clean: ## remove everything built
	rm -rf build $(CARGO_TARGET_DIR)

help: ## this list
	@sed -n 's/^\([a-z-]*\):.*## /\1\t/p' Makefile | expand -t 14
