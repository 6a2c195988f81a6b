use super::services::Services;
use crate::household::allowances::{HOMES, overwrites_stay_within_the_allowance};
use crate::support::noise;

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
