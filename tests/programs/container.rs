use std::path::Path;

use crate::support::{assert_contains, free_port, shell};

/// The build stage needs an image from a registry, so its script runs here instead, and its result
/// is put where the final stage looks for it.
#[test]
#[ignore = "needs buildah, curl and root"]
fn the_final_stage_of_the_image_serves_as_a_plain_user() {
    let (home, port) = (tempfile::tempdir().unwrap(), free_port());
    let repository = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let script = format!(
        r#"cp -r "{repository}/target/image" out
        {{ printf 'FROM scratch AS build\nCOPY out /out\n'; sed -n '/^FROM scratch/,$p' "{repository}/docker/Dockerfile"; }} > Dockerfile
        export TMPDIR=$PWD; chmod 755 .
        buildah() {{ command buildah --root $PWD/storage --runroot $PWD/run --storage-driver vfs "$@"; }}
        buildah bud --isolation chroot --format docker -t ourdav .
        buildah inspect --type image --format '{{{{.Docker.Config.Healthcheck.Test}}}} {{{{.Docker.Config.Volumes}}}}' ourdav
        container=$(buildah from --pull-never ourdav)
        inside=(timeout 60 buildah --root $PWD/storage --runroot $PWD/run --storage-driver vfs run --isolation chroot --env OURDAV_LISTEN=127.0.0.1:{port} $container /ourdav)
        "${{inside[@]}}" > message 2>&1 < /dev/null &
        trap "kill $!; wait" EXIT
        until grep -q password: message; do kill -0 $!; sleep 0.2; done
        curl -sS --fail --noproxy '*' -u "admin:$(sed -n 's/.*password: //p' message)" -T Dockerfile http://127.0.0.1:{port}/f
        echo "health: $("${{inside[@]}}" health)"
        find storage -path '*/disks/*.json' -printf 'disk noted by %U\n'
        find storage -name catalog.redb -printf 'owner: %U\n'"#,
        repository = repository.display()
    );
    let output = shell(home.path(), &script);
    for expected in [
        "[CMD /ourdav health] map[/data:{} /var/lib/ourdav:{}]",
        "\nowner: 65532",
        "disk noted by 65532",
        "health: ok\n",
    ] {
        assert_contains(&output, expected);
    }
}
