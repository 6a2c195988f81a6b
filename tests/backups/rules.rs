//! A restored store is served under the rules that it had.

use super::*;
use crate::administration::fails;
use crate::support::{assert_contains, shell};

const RULES: &str = "homes = '/home'\nrules = [{ path = '/', read = '*', write = 'ann' }]";

#[test]
fn a_copy_and_a_restore_keep_their_rules_unless_the_operator_says_otherwise() {
    let server = backing_up(&format!("store = 'db:store'\n{RULES}\n{BACKUP}"));
    server.ann().make(&["/home/ann/diary", "/news"]);
    back_up(&server);
    server.run(&["backup", "db:store", "copy"]);
    assert_eq!(restore(&server, "new", &[]).0, Some(0));
    server.write("other.toml", "homes = '/users'");
    server.write("group.toml", "groups.family = 'ann'");
    for store in ["copy", "new"].map(|name| format!("db:{}", server.path(name).display())) {
        let serve = |more: &[&str], cause| {
            fails(&server, &[&["serve", "--port=0"], more].concat(), 2, cause);
            fails(&server, &[&["config", "check", "--port=0"], more].concat(), 2, cause);
        };
        serve(&[&store, "--config=other.toml"], "other rules, groups or homes");
        serve(&[&format!("--mount=/old={store}")], "would not hold at /old");

        let mut bare = Server::with(&[&store]);
        bare.bob().get("/home/ann/diary").expect(403);
        bare.bob().put("/news", "").expect(403);
        bare.ann().holds("/home/ann/diary", "/home/ann/diary");
        bare.stop();
        assert_contains(&bare.log(), "served only under the rules that it had");

        // A first addition to that bare configuration would have opened all homes.
        serve(&[&store, "--config=group.toml"], "other rules, groups or homes");

        // Once a configuration has had them, they can be edited as on any server.
        let mut edited =
            Server::configured(&format!("store = '{store}'\n{RULES}")).with_users().started();
        edited.reload(&format!("store = '{store}'\nhomes = '/home'"));
        edited.bob().put("/news", "").expect(204);
        edited.stop();
        bare.start();
        bare.bob().get("/home/ann/diary").expect(403);
        bare.stop();

        server.run(&["backup", "forget-rules", &store]);
        bare.start();
        bare.bob().get("/home/ann/diary").expect(200);
    }
}

#[test]
fn a_copy_says_what_it_leaves_out_and_is_not_served_without_its_stored_rights() {
    let server = Server::with(&["db:store", "--mount=/more=db:second", "--mount=/media=root"]);
    server.run(&["folder", "homes", "/home", "--store=db:store"]);
    let (code, said) = server.command(&["backup", "db:store", "copy"], "");
    assert_eq!(code, Some(0), "{said}");
    assert_contains(&said, "Not in this copy: the mount /media (root).");
    assert_contains(&said, "Not in this copy: the mount /more (db:second).");
    fails(&server, &["serve", "db:copy", "--state=fresh", "--port=0"], 2, "not in the state");

    assert_contains(
        &server.command(&["backup", "db:second", "copy-2"], "").1,
        "the users, stored rights",
    );
    fails(&server, &["serve", "--mount=/more=db:copy-2", "--port=0"], 2, "give them with --state");
    let path = |name| server.path(name).display().to_string();
    Server::with(&[
        &format!("db:{}", path("copy")),
        &format!("--mount=/more=db:{}", path("copy-2")),
    ]);
}

#[test]
fn one_command_brings_back_the_configuration_every_store_and_a_state_folder() {
    let settings = format!(
        "store = 'db:store'\nstate = 'kept'\nmounts = [{{ path = '/more', store = 'db:second' }}]
        users.carol.password_file = 'secrets/carol'\n{RULES}\n{BACKUP}"
    );
    let mut server = Server::configured(&settings).with_users();
    shell(server.home(), "mkdir secrets; echo hers > secrets/carol");
    server.run(&["backup", "key", "key"]);
    server.start();
    wait_for_backup(&server);
    let password = server.run(&["user", "add", "dave", "--generate", CONFIG]);
    server.ann().make(&["/f", "/more/g"]);
    back_up(&server);
    server.stop();
    assert_contains(&restore(&server, "new", &[]).1, "give --mount /more=db:DIR");
    fails(&server, &["backup", "restore", CONFIG, "--number=1"], 1, "of its own already");

    shell(server.home(), "mv key safe; rm -r store second kept secrets ourdav.toml state");
    server.run(&["backup", "restore", "--from=backups", "--key=safe", CONFIG]);
    assert_eq!(server.read("ourdav.toml"), settings);
    server.write("other.toml", "store = 'db:a'\nmounts = [{ path = '/more', store = 'db:b' }]");
    server.run(&["backup", "restore", "--from=backups", "--key=safe", "--config=other.toml"]);
    assert!(server.read("other.toml.restored") == settings && server.path("b/FORMAT").exists());
    server.start();
    server.anonymous().login("carol", "hers").holds("/more/g", "/more/g");
    server.anonymous().login("dave", &password).put("/f", "").expect(403);
    wait_for_backup(&server);
}
