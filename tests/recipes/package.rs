use super::{read, repository};
use crate::support::shell;

#[test]
#[ignore = "needs dpkg, systemd-analyze, curl and root"]
fn the_archive_is_whole_and_the_package_installs_and_serves() {
    let home = tempfile::tempdir().unwrap();
    let script = format!(
        r#"strip -o binary '{binary}'
        LEVEL=1 CARGO='{cargo}' CARGO_NET_OFFLINE=true '{repository}/packaging/release' . binary
        sha256sum --check SHA256SUMS
        mkdir prefix; tar -xf ourdav-{version}-linux-*.tar.gz -C prefix --strip-components 1
        prefix/bin/ourdav --version
        zgrep -c acme prefix/share/man/man1/ourdav-serve.1.gz
        grep -c acme prefix/share/{{zsh/site-functions/_ourdav,fish/vendor_completions.d/ourdav.fish}}
        (source prefix/share/bash-completion/completions/ourdav; complete -p ourdav)
        cmp prefix/lib/systemd/system/ourdav.service '{repository}/docker/ourdav.service'
        gunzip <prefix/share/doc/ourdav/THIRD-PARTY-LICENSES.gz >licences
        grep -A4 '^======== tokio-[0-9.]* (MIT)$' licences | grep 'Copyright (c) Tokio Contributors'
        grep -F '==> ./jemalloc/COPYING' licences
        '{repository}/tests/recipes/install'"#,
        binary = env!("CARGO_BIN_EXE_ourdav"),
        cargo = env!("CARGO"),
        repository = repository().display(),
        version = env!("CARGO_PKG_VERSION"),
    );
    shell(home.path(), &script);
}

#[test]
fn the_unit_waits_for_what_is_remote_and_never_gives_up() {
    let unit = read("docker/ourdav.service");
    let setting = |name: &str| {
        let value = unit.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix('='));
        value.unwrap_or_default().split(' ').collect::<Vec<_>>()
    };
    for target in ["network-online.target", "remote-fs.target"] {
        assert!(setting("Wants").contains(&target) && setting("After").contains(&target));
    }
    assert_eq!([setting("Restart"), setting("StartLimitIntervalSec")], [["on-failure"], ["0"]]);
}
