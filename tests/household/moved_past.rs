//! What was moved to where a caller may not read is gone from their views of the past too.

use crate::support::{Client, Server};

const SETTINGS: &str = "
mounts = [{ path = '/', store = 'db:store' }, { path = '/disk', store = 'root' }]
rules = [
    { path = '/', write = '*' },
    { path = '/closed', write = 'ann' },
    { path = '/disk', write = 'ann' },
]";

/// The URL of each file that a walk of these views finds.
fn files_in(dav: &Client, views: &[String]) -> Vec<String> {
    let all = views.iter().flat_map(|view| dav.list(view, "infinity"));
    all.filter(|href| !href.ends_with('/')).map(|href| href.replace(' ', "%20")).collect()
}

#[test]
fn no_view_and_no_copy_out_of_one_shows_it() {
    let server = Server::configured(SETTINGS).with_users().started();
    let (ann, bob) = (server.ann(), server.bob());
    ann.make(&["/closed/", "/closed/older", "/open/", "/open/d/", "/open/leaving/"]);
    let secrets = ["alone", "deleted", "saved", "abroad", "d/member", "d/trashed", "leaving/f"];
    for content in ["first", "second"] {
        for name in secrets {
            ann.put(&format!("/open/{name}"), format!("secret {name} {content}")).send();
        }
        ann.put("/open/stays", content).send();
        ann.put("/open/renamed", content).send();
    }
    ann.delete("/open/d/trashed").expect(204);
    server.run(&["snapshot", "create", "db:store", "before"]);
    let moment = jiff::Timestamp::now().to_string().replace(':', "-");
    for (from, to) in [
        ("alone", "/closed/alone"),
        ("deleted", "/closed/deleted"),
        ("saved", "/closed/older"),
        ("abroad", "/disk/abroad"),
        ("d/", "/closed/d/"),
        ("leaving/", "/disk/leaving/"),
        ("renamed", "/still-open"),
    ] {
        assert!(ann.rename(&format!("/open/{from}"), to).send().status < 300, "{from}");
    }
    ann.delete("/closed/deleted").expect(204);

    let views = ["snapshots/before/", &format!("at/{moment}/"), "versions/", "trash/"];
    let views = views.map(|view| format!("/open/.ourdav/{view}"));
    let (all, visible) = (files_in(&ann, &views), files_in(&bob, &views));
    let content = |href: &String| ann.get(href).expect(200).text();
    let (hidden, open): (Vec<_>, Vec<_>) =
        all.into_iter().partition(|it| content(it).contains("secret"));
    assert!(hidden.len() >= 20 && open.len() >= 7, "{hidden:#?} {open:#?}");
    assert_eq!(visible, open);
    for href in hidden.iter().chain(&files_in(&ann, &["/open/d/.ourdav/versions/member/".into()])) {
        bob.get(href).expect(404);
        bob.copy(href, "/stolen").expect(404);
    }
    for view in &views {
        assert!(!bob.propfind(view, "1", "").expect(207).text().contains("alone"), "{view}");
    }
    for (number, view) in views[..2].iter().enumerate() {
        bob.copy(view, &format!("/copy{number}/")).expect(201);
        let expected = ["renamed", "stays"].map(|name| format!("/copy{number}/{name}"));
        assert_eq!(bob.list(&format!("/copy{number}/"), "infinity"), expected);
        assert!(!bob.get(&format!("{view}?zip")).expect(200).text().contains("alone"));
    }

    ann.rename("/closed/alone", "/back").expect(201);
    bob.holds(&format!("{}alone", views[0]), "secret alone second");
}
