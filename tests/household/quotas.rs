use crate::support::{Mounted, Server, eventually, noise};

#[test]
fn quotas_hold_while_streaming_under_races_and_for_copies() {
    for store in ["root", "db:store"] {
        for limit in [
            "homes = '/home'\nhome_quota = 1000",
            "homes = '/home'\nusers.ann.quota = 1000",
            "quota = 1000",
        ] {
            let server =
                Server::configured(&format!("store = '{store}'\n{limit}")).with_users().started();
            let (dav, home) =
                (server.ann(), if limit.starts_with("homes") { "/home/ann" } else { "" });
            let path = |name: &str| format!("{home}/{name}");
            let left = || {
                dav.propfind(&path(""), "0", "<quota-available-bytes/>")
                    .expect(207)
                    .texts("quota-available-bytes")
                    .remove(0)
            };

            let announced = dav.put(&path("f"), [0; 1001]).with("Expect", "100-continue");
            assert_eq!(announced.begin(0).unwrap().reply().unwrap().status, 507);
            let mut endless = dav
                .request("PUT", &path("f"))
                .chunked(&[&"x".repeat(2000), "more"])
                .begin(1500)
                .unwrap();
            assert_eq!(endless.reply().unwrap().status, 507);

            let uploads: Vec<_> = (0..8)
                .map(|n| dav.put(&path(&n.to_string()), noise(n, 300)))
                .map(|put| std::thread::spawn(move || put.send().status))
                .collect();
            let stored: Vec<_> = uploads
                .into_iter()
                .zip(0..)
                .filter_map(|(put, n): (_, u8)| {
                    (put.join().unwrap() == 201).then(|| path(&n.to_string()))
                })
                .collect();
            assert!((2..=3).contains(&stored.len()), "{stored:?}");
            stored[2..].iter().for_each(|name| drop(dav.delete(name).expect(204)));
            assert_eq!(left(), "400");
            dav.copy(&stored[0], &path("copy")).expect(201);
            dav.copy(&stored[0], &path("more")).refused(507, "quota of 1000 bytes");
            dav.request("PATCH", &stored[0])
                .with("X-Update-Range", "append")
                .body([0; 101])
                .expect(507);
            dav.put(&stored[0], [0; 400]).expect(204);
            dav.rename(&stored[0], &path("renamed")).expect(201);
            if !home.is_empty() {
                dav.put("/outside", [0; 5]).expect(201);
                dav.rename("/outside", &path("in")).expect(507);
                dav.rename(&path("renamed"), "/out").expect(201);
                eventually("the room to show", || left() == "400");
            }
        }
    }
}

#[test]
#[ignore = "mounts a filesystem"]
fn a_first_piece_is_told_whether_the_quota_or_the_disk_is_short() {
    let server = Server::configured("store = 'root'\nquota = 2000000").with_users();
    let _mounted = Mounted::tmpfs(&server.path("root"), "1m");
    let server = server.started();
    for (total, cause) in [(2_000_000, "sufficient-disk-space"), (2_000_001, "quota-not-exceeded")]
    {
        let range = format!("bytes 0-999/{total}");
        server.ann().put("/f", [0; 1000]).with("Content-Range", range).refused(507, cause);
    }
}
