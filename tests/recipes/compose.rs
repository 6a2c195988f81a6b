//! There may be no container engine, so the parts of the compose files and of the image run alone.

use super::{read, replaced, repository};
use crate::programs::nginx::Nginx;
use crate::support::{Client, Dns, Server, assert_contains, eventually, free_port, ourdav, shell};

#[test]
#[ignore = "needs nginx and pebble"]
fn the_balancer_finds_a_node_at_its_new_address() {
    let (port, dns_port) = (free_port(), free_port());
    let node = |address: &str| {
        let node = Server::with(&["root", "--listen", &format!("{address}:{port}")]);
        node.write("root/address %", address);
        (node, Dns::start(dns_port, address))
    };
    let compose = read("docker/compose.cluster.yaml");
    let settings =
        compose.split_once("content: |\n").unwrap().1.split_once("\nvolumes:").unwrap().0;
    let settings = replaced(settings, "127.0.0.11", &format!("127.0.0.1:{dns_port}"));
    let settings = replaced(&settings, "node:8080", &format!("node:{port}")).replace("$$", "$");
    let home = tempfile::tempdir().unwrap();
    let nginx = Nginx::serving(home.path(), |address| {
        replaced(&settings, "listen 80;", &format!("listen {address};"))
    });
    let dav = Client::new(nginx.port).login("ann", "pass:one");
    for address in ["127.0.0.2", "127.0.0.3"] {
        let _node = node(address);
        eventually("the node to be found", || dav.get("/address%20%25").send().text() == address);
    }
}

#[test]
#[ignore = "needs curl"]
fn the_single_server_starts_with_its_variables() {
    let compose = replaced(&read("docker/compose.yaml"), "${HOST_NAME:-localhost}", "nas.test");
    let settings = compose.lines().filter_map(|line| line.trim().split_once(": "));
    let variables = settings.filter(|(name, _)| name.starts_with("OURDAV_"));
    let mut server = Server::prepare(&[]);
    let mut command = ourdav(server.home());
    command.envs(variables.map(|(name, value)| (name, value.trim_matches('"'))));
    server.start_as(command);
    let script = format!(
        "curl -sS --fail --noproxy '*' --cacert ourdav-data/state/certificate.pem --connect-to ::127.0.0.1:{} \
           -u admin:$(sed -n 's/.*password: //p' out) -T out https://nas.test/home/admin/",
        server.port
    );
    shell(server.home(), &script);
}

/// `tests/run` runs the stage's command, and another test its result. This one runs the steps before
/// that command, on an empty base in place of Rust's image.
#[test]
#[ignore = "needs buildah and root"]
fn the_build_stage_gets_the_sources_and_a_compiler_for_them() {
    let dockerfile = read("docker/Dockerfile");
    let (steps, rest) = dockerfile.split_once("\nRUN ").unwrap();
    let base = concat!("rust:", env!("CARGO_PKG_RUST_VERSION"), "-bookworm");
    let home = tempfile::tempdir().unwrap();
    std::fs::write(home.path().join("Dockerfile"), replaced(steps, base, "scratch")).unwrap();
    let script = format!(
        r#"export TMPDIR=$PWD
        buildah() {{ command buildah --root $TMPDIR/storage --runroot $TMPDIR/run --storage-driver vfs "$@"; }}
        buildah bud --isolation chroot -f $PWD/Dockerfile -t stage '{repository}'
        cd $(buildah mount $(buildah from --pull-never stage))/source
        test -x {program}
        test ! -e target -a ! -e node_modules -a -e .cargo/config.toml -a -e Cargo.lock
        diff -r server '{repository}/server'
        '{cargo}' metadata --no-deps --offline --format-version 1"#,
        repository = repository().display(),
        program = rest.split(' ').next().unwrap(),
        cargo = env!("CARGO"),
    );
    assert_contains(&shell(home.path(), &script), "/source/server/src/main.rs");
}
