//! Encrypted backups of a store in PostgreSQL.

use super::services::Services;
use crate::administration::column;
use crate::backups::{CONFIG, back_up, wait_for_backup};
use crate::support::{Server, noise};

/// The lines of a `credentials_file` for the loopback S3 server.
pub fn credentials(services: &Services) -> String {
    services.s3_variables().iter().map(|(name, value)| format!("{name}={value}\n")).collect()
}

#[test]
#[ignore = "needs PostgreSQL and S3"]
fn one_node_backs_a_cluster_up_and_one_command_restores_it() {
    let services = Services::start();
    let settings = |url: &str, blobs: &str| {
        format!(
            "store = '{url}'\nblobs = 's3://bucket/{blobs}'\nhomes = '/home'
            backup = {{ to = 's3://bucket/backups', key_file = 'key', credentials_file = 's3' }}"
        )
    };
    let mut nodes =
        [(); 3].map(|()| Server::configured(&settings(&services.url(), "first")).with_users());
    nodes[0].run(&["backup", "key", "key"]);
    let key = nodes[0].read("key");
    for node in &mut nodes {
        node.variables = services.s3_variables().into();
        node.write("key", &key);
        node.write("s3", credentials(&services));
    }
    let [mut one, mut other, mut new] = nodes;
    std::thread::scope(|scope| {
        drop([&mut one, &mut other].map(|node| scope.spawn(|| node.start())))
    });
    wait_for_backup(&one);

    let password = one.run(&["user", "add", "carol", "--generate", CONFIG]);
    one.ann().put("/home/ann/f", noise(1, 400_000)).expect(201);
    other.ann().put("/home/ann/f", "second").expect(204);
    assert!(back_up(&other)["uploaded_bytes"].as_u64() >= Some(400_000));
    assert_eq!(back_up(&one)["uploaded_bytes"], 0);
    assert_eq!(column(&one.json(&["backup", "verify", CONFIG]), "number"), ["1", "2", "3"]);
    assert!(!(one.log() + &other.log()).contains("the backup failed"));
    drop((one, other));

    let (code, said) = new.command(&["backup", "restore", CONFIG, "--state=fresh"], "");
    assert!(code == Some(1) && said.contains("it is not empty"), "{said}");
    services.sql("CREATE DATABASE new");
    let url = format!("{}/new", services.url().rsplit_once('/').unwrap().0);
    new.write("ourdav.toml", settings(&url, "second"));
    new.run(&["backup", "restore", CONFIG]);
    new.run(&["check", &url, "--blobs=s3://bucket/second"]);
    new.start();
    let versions = new.ann().list("/home/ann/.ourdav/versions/f/", "1");
    new.ann().holds(&versions[0].replace(' ', "%20"), noise(1, 400_000));
    new.anonymous().login("carol", &password).get("/home/ann/f").expect(403);
    wait_for_backup(&new);
    assert_eq!(back_up(&new)["number"], 5);
}
