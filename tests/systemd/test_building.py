"""On the Debian 13 machine that builds the package."""

from harness import wait_until


def test_the_package_is_built_with_debians_rust(builder, built_package):
    record = builder.machine.sh("cat pveauth/build/*.buildinfo")
    assert " rustc-web (= " in record and " cargo-web (= " in record and "rustup" not in record


def test_lintian_has_no_error_or_warning_for_the_binary_or_the_source(builder, built_package):
    builder.machine.sh("apt install -y lintian; dpkg-source --build pveauth", timeout=900)
    lintian = "lintian --allow-root --fail-on error,warning pveauth/build/*.changes pveauth_*.dsc"
    assert builder.machine.sh(lintian, timeout=900) == ""


def test_an_installation_from_source_is_upgraded_and_removed_by_hand(builder, built_package):
    machine = builder.machine
    builder.follow("first-release", "From source", 0, profile="dev")
    machine.sh("mkdir /etc/pve; pveauth user add joe@pve; pveauth setup --yes")
    assert machine.show("pveauth-refresh.service") == "active"
    builder.follow("pveauth", "From source", 1)
    wait_until(lambda: "Faults: 0. Warnings: 0." in machine.sh("pveauth doctor || :"), "a sound node")
    assert machine.sh("ps -o comm= -C pveauth -C pveauthd | sort -u") == "pveauthd\n"
    builder.follow("pveauth", "Backing out", 2)
    assert machine.run("pgrep", "pveauth", check=False).stdout == ""
    assert machine.sh("find /usr/local /etc/systemd -name '*pve*'") == ""
