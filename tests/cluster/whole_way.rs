//! docs/going-live.md, from a first start to a restore on a new machine.

use std::process::Command;

use serde_json::{Value, json};

use super::backups::credentials;
use super::services::Services;
use crate::administration::first_password;
use crate::backups::{CONFIG, wait_for_backup};
use crate::support::{Pebble, Server, assert_contains, eventually, noise, run};

const PAGE: &str = include_str!("../../docs/going-live.md");

/// Gives the body, and then the status.
fn curl(pebble: &Pebble, server: &Server, login: &str, options: &str, path: &str) -> String {
    let (curl, name) = (pebble.curl(server.port), Pebble::NAME);
    let script =
        format!("{curl} -u '{login}' -w '%{{http_code}}' {options} 'https://{name}{path}'");
    run(Command::new("sh").args(["-c", &script]).current_dir(server.home()))
}

/// What each caller gets for each of the paths that matter.
fn survey(pebble: &Pebble, server: &Server, logins: &[String], link: &str) -> Vec<String> {
    let ask = |login: &str, options: &str, path: &str| curl(pebble, server, login, options, path);
    let listing = "-X PROPFIND -H 'Depth: infinity' -d '<propfind xmlns=\"DAV:\"><prop><getetag/><getlastmodified/><getcontentlength/></prop></propfind>'";
    let mut seen = vec![ask(":", "", &format!("{link}diary"))];
    for login in logins {
        for folder in ["/home/ann/", "/home/bob/", "/family/"] {
            seen.push(ask(login, listing, folder));
        }
        for file in ["/home/ann/large", "/home/ann/shared/plan", "/home/bob/diary", "/family/news"]
        {
            seen.push(ask(login, "", file));
        }
        for view in ["/home/ann/.ourdav/versions/large/", "/home/ann/.ourdav/trash/"] {
            let members = ask(login, listing, view);
            let hrefs = members.split("href>").filter(|part| part.starts_with('/'));
            for (href, _) in hrefs.filter_map(|part| part.split_once('<')).skip(1) {
                seen.extend([href.to_owned(), ask(login, "", href)]);
            }
        }
    }
    seen
}

#[test]
#[ignore = "needs Pebble, PostgreSQL and S3"]
fn from_a_first_start_to_a_restore_on_a_new_machine() {
    let (services, mut pebble) = (Services::start(), Pebble::start());
    // The flags name Pebble in place of Let's Encrypt.
    let settings = PAGE.split_once("```toml\n").unwrap().1.split_once("```").unwrap().0;
    let settings: String =
        settings.split_inclusive('\n').filter(|it| !it.contains("acme")).collect();
    let settings = settings.replace("/var/lib/ourdav/", "");
    let mut old = Server::configured(&settings);
    old.arguments.extend(pebble.arguments());
    old.run(&["backup", "key", "backup.key"]);
    old.write("backup.s3", credentials(&services));
    old.run(&["config", "check", CONFIG, "--port=0"]);
    old.start();
    pebble.wait_until_trusted(old.port);
    wait_for_backup(&old);

    let command =
        |words: &str| old.run(&[&words.split(' ').collect::<Vec<_>>()[..], &[CONFIG]].concat());
    command("folder homes /home");
    let [ann, bob] =
        ["ann", "bob"].map(|it| format!("{it}:{}", command(&format!("user add {it} --generate"))));
    let admin = format!("admin:{}", first_password(&old));
    let send = |login: &str, options: &str, path: &str| {
        let answer = curl(&pebble, &old, login, options, path);
        assert!(answer.ends_with("201") || answer.ends_with("204"), "{path}: {answer}");
        answer[..answer.len() - 3].to_owned()
    };
    send(&admin, "-X MKCOL", "/family/");
    for words in [
        "group create family",
        "group add family bob",
        "folder allow /family @family read",
        "folder allow /family admin write",
    ] {
        command(words);
    }
    send(&admin, "-X PUT -d news", "/family/news");
    for version in 1..=3 {
        old.write("large", noise(version, 300_000));
        send(&ann, "-T large", "/home/ann/large");
    }
    send(&ann, "-X MKCOL", "/home/ann/shared/");
    send(&ann, "-X PUT -d plan", "/home/ann/shared/plan");
    send(&ann, "-X PUT -d gone", "/home/ann/gone");
    send(&ann, "-X DELETE", "/home/ann/gone");
    send(&bob, "-X PUT -d diary", "/home/bob/diary");
    let wish = |body: Value| format!("-X PUT -d '{body}'");
    send(
        &ann,
        &wish(json!({"path": "/home/ann/shared", "to": "bob", "right": "read"})),
        "/.ourdav/grants",
    );
    let link = send(
        &bob,
        &wish(json!({"path": "/home/bob/diary", "mode": "read", "seconds": 3600})),
        "/.ourdav/shares",
    );
    let link = serde_json::from_str::<Value>(&link).unwrap()["href"].as_str().unwrap().to_owned();
    let logins = [ann, bob, admin];
    let before = survey(&pebble, &old, &logins, &link);
    for (wanted, count) in [("diary200", 2), ("plan200", 2), ("news200", 2), ("gone200", 1)] {
        assert!(before.iter().filter(|it| *it == wanted).count() >= count, "{wanted}");
    }
    assert!(
        before.iter().filter(|it| it.len() > 300_000).count() >= 3,
        "the file and two versions"
    );
    assert!(before.iter().any(|it| it.ends_with("403")));

    // Not waiting for the night.
    old.reload(&settings.replace("at = \"03:00\"", "every = \"1s\""));
    eventually("a scheduled backup", || old.log().matches("made a backup").count() > 1);
    let mut new = Server::prepare(&[CONFIG]);
    for kept in ["backup.key", "backup.s3"] {
        new.write(kept, old.read(kept));
    }
    new.arguments.extend(pebble.arguments());
    drop(old);
    pebble.stop();

    let restore = PAGE.lines().find_map(|line| line.strip_prefix("ourdav backup restore")).unwrap();
    let restore = format!("backup restore{}", restore.replace("/etc/ourdav/", ""));
    assert_contains(
        &new.run(&restore.split(' ').collect::<Vec<_>>()),
        "with users, rights and shares",
    );
    new.start();
    pebble.wait_until_trusted(new.port);
    let after = survey(&pebble, &new, &logins, &link);
    assert_eq!(before.len(), after.len());
    for (before, after) in before.iter().zip(&after) {
        assert!(before == after, "{before:.2000}\nbecame\n{after:.2000}");
    }
    let put = |login: &str| {
        curl(&pebble, &new, login, "-o /dev/null -X PUT -d x", "/home/ann/shared/plan")
    };
    assert_eq!([put(&logins[1]), put(&logins[0])], ["403", "204"]);
    new.run(&["check", "db:store"]);
}
