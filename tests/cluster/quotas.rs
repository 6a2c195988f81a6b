use super::services::Services;
use crate::household::allowances::{HOMES, overwrites_stay_within_the_allowance};
use crate::support::{eventually, noise};

#[test]
#[ignore = "needs PostgreSQL and S3"]
fn racing_nodes_fill_a_quota_exactly() {
    let services = Services::start();
    let config = services.path("ourdav.toml");
    std::fs::write(&config, "homes = '/home'\nhome_quota = 10000").unwrap();
    let nodes = services.nodes::<2>(&["--config", config.to_str().unwrap()]);
    let put = |n: usize| nodes[n % 2].ann().put(&format!("/home/ann/{n}"), noise(n as u64, 1000));
    put(0).expect(201);
    put(1).expect(201);
    let uploads: Vec<_> =
        (2..18).map(put).map(|put| std::thread::spawn(move || put.send().status)).collect();
    let mut statuses: Vec<_> = uploads.into_iter().map(|put| put.join().unwrap()).collect();
    statuses.sort();
    assert_eq!(statuses, [[201; 8], [507; 8]].concat());

    nodes[0].ann().delete("/home/ann/0").expect(204);
    put(19).expect(201);
    put(20).refused(507, "quota of 10000 bytes");
}

#[test]
#[ignore = "needs PostgreSQL and S3"]
fn nodes_share_the_allowance_for_history() {
    let services = Services::start();
    let config = services.path("ourdav.toml");
    std::fs::write(&config, HOMES).unwrap();
    let nodes = services.nodes::<2>(&["--config", config.to_str().unwrap()]);
    overwrites_stay_within_the_allowance(&nodes.each_ref().map(|node| node.ann()), &nodes[1].bob());
}

#[test]
#[ignore = "needs PostgreSQL and S3"]
fn nodes_that_share_a_plain_folder_stay_within_its_quota() {
    let services = Services::start();
    let (config, folder) = (services.path("ourdav.toml"), services.path("plain"));
    std::fs::create_dir(&folder).unwrap();
    let mount = format!("mounts = [{{ path = '/plain', store = {folder:?}, quota = 10000 }}]");
    std::fs::write(&config, mount).unwrap();
    let nodes = services.nodes::<2>(&["--config", config.to_str().unwrap()]);
    let put = |node: usize, name: usize, size: usize| {
        nodes[node].ann().put(&format!("/plain/{name}"), noise(name as u64, size))
    };
    // The first node has walked the folder by now, and has no reason to do it again.
    put(0, 0, 1000).expect(201);
    put(1, 1, 8000).expect(201);
    put(0, 2, 1001).refused(507, "quota of 10000 bytes");
    let uploads: Vec<_> = (3..19)
        .map(|name| put(name % 2, name, 250))
        .map(|put| std::thread::spawn(move || put.send().status))
        .collect();
    let statuses: Vec<_> = uploads.into_iter().map(|put| put.join().unwrap()).collect();
    let stored = statuses.iter().filter(|status| **status == 201).count();
    assert!(stored <= 4 && statuses.iter().all(|it| [201, 507].contains(it)), "{statuses:?}");
    nodes[0].ann().delete("/plain/1").expect(204);
    eventually("the room to come back", || put(1, 20, 8000).send().status == 201);
}
