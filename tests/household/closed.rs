//! What a rule closes stays closed: when folders move, when links change, and in the past.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::fs::{CWD, RenameFlags, renameat_with};

use crate::stores::sync::report;
use crate::support::{Backend, Server, shell};

const RULES: &str = "
rules = [
  { path = '/', write = '*' },
  { path = '/papers/taxes', write = 'ann' },
  { path = '/papers/notice', write = 'ann', read = '*' },
  { path = '/safe', write = 'ann' },
  { path = '/safe/x/drop', write = '*' },
  { path = '/public', write = '*', read = 'anonymous' },
]";

fn server(backend: Backend, tree: &str) -> Server {
    let mut server = Server::configured(RULES).with_users();
    shell(server.home(), &format!("mkdir tree; cd tree; {tree}"));
    server.run(&["copy", "tree", if backend == Backend::Local { "root" } else { "db:store" }]);
    server.arguments.extend(backend.arguments().iter().map(|argument| argument.to_string()));
    server.started()
}

#[test]
fn no_move_takes_a_folder_from_under_its_rule() {
    for backend in [Backend::Local, Backend::Db, Backend::Nested] {
        let server = server(
            backend,
            "mkdir -p papers/{taxes/drop,notice} safe public; echo -n x > papers/taxes/f",
        );
        let (ann, bob) = (server.ann(), server.bob());
        for (from, to, rule) in [
            ("/papers/taxes/", "/papers/taxes 2026/", "/papers/taxes"),
            ("/papers/taxes/", "/papers/notice/taxes/", "/papers/taxes"),
            ("/papers/taxes/", "/safe/x/", "/papers/taxes"),
            ("/papers/notice/", "/notice/", "/papers/notice"),
            ("/papers/", "/old/", "/papers/notice"),
        ] {
            ann.rename(from, to).refused(403, &format!("the rule for {rule} "));
        }
        bob.get("/papers/taxes/f").expect(403);
        // These open nothing, or only a file that its owner picked.
        ann.rename("/papers/taxes/f", "/f").expect(201);
        ann.rename("/papers/", "/safe/papers/").expect(201);
        bob.rename("/public/", "/no longer/").expect(201);
        bob.make(&["/papers/"]);
        bob.rename("/papers/", "/empty/").expect(201);
    }
}

#[test]
fn a_link_that_is_swapped_in_leads_nobody_past_a_rule() {
    let tree = "mkdir -p safe open/a open/b/d; echo -n SECRET > safe/f; touch open/b/d/f; ln -s ../../safe open/a/d";
    for backend in [Backend::Local, Backend::Db] {
        let (server, is_done) = (server(backend, tree), AtomicBool::new(false));
        std::thread::scope(|scope| {
            let (ann, bob, is_done) = (server.ann(), server.bob(), &is_done);
            scope.spawn(move || {
                for name in ["/open/a", "/open/b"].repeat(40) {
                    ann.rename(name, "/open/x").send();
                    ann.rename("/open/x", name).send();
                }
                is_done.store(true, Relaxed);
            });
            while !is_done.load(Relaxed) {
                assert_ne!(bob.get("/open/x/d/f").send().text(), "SECRET");
                bob.put("/open/x/d/planted", "x").send();
            }
        });
        assert_eq!(server.ann().list("/safe/", "1"), ["/safe/f"]);
    }
}

#[test]
fn nor_does_one_that_another_program_swaps_in() {
    let tree =
        "mkdir -p safe open/d; echo -n SECRET > safe/f; touch open/d/f; ln -s ../safe open/link";
    let server = server(Backend::Local, tree);
    let [folder, link] = ["root/open/d", "root/open/link"].map(|name| server.path(name));
    std::thread::scope(|scope| {
        let bob = server.bob();
        let asking = scope.spawn(move || {
            for _ in 0..150 {
                assert_ne!(bob.get("/open/d/f").send().text(), "SECRET");
                bob.put("/open/d/planted", "x").send();
            }
        });
        while !asking.is_finished() {
            renameat_with(CWD, &folder, CWD, &link, RenameFlags::EXCHANGE).unwrap();
            std::thread::yield_now();
        }
    });
    assert_eq!(server.ann().list("/safe/", "1"), ["/safe/f"]);
}

#[test]
fn anonymous_visitors_get_no_history() {
    let server = server(Backend::Db, "mkdir public");
    let (ann, visitor) = (server.ann(), server.anonymous());
    ann.make(&["/public/f", "/public/mistake"]);
    server.run(&["snapshot", "create", "db:store", "s"]);
    ann.put("/public/f", "now").expect(204);
    ann.delete("/public/mistake").expect(204);
    let past = ann.list("/public/.ourdav/", "infinity");
    assert!(past.iter().filter(|href| href.contains("mistake")).count() >= 2, "{past:?}");
    for href in past.iter().map(|href| href.replace(' ', "%20")) {
        visitor.get(&href).expect(401);
        visitor.propfind(&href, "1", "").expect(401);
    }
    assert!(report(&visitor, "/public/", "", "1", "").send().status >= 400);
    visitor.holds("/public/f", "now");
    assert!(ann.get("/public/").expect(200).text().contains(".ourdav/trash"));
    let page = visitor.get("/public/").expect(200).text();
    assert!(!page.contains(".ourdav/trash") && !page.contains(".ourdav/versions"));
}

#[test]
fn where_letter_case_counts_a_rule_closes_only_its_own_spelling() {
    for backend in [Backend::Local, Backend::Db] {
        let server = server(backend, "mkdir safe");
        let bob = server.bob();
        bob.make(&["/SAFE/", "/SAFE/f"]);
        bob.holds("/SAFE/f", "/SAFE/f");
        assert_eq!(
            bob.list("/", "infinity").iter().filter(|it| it.starts_with("/SAFE")).count(),
            2
        );
        bob.put("/safe/f", "x").expect(403);
    }
}
