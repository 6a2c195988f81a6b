//! Share links across nodes.

use super::services::Services;
use crate::web::following::saves_keep_a_link;

#[test]
#[ignore = "needs PostgreSQL and S3"]
fn a_link_survives_a_save_whose_steps_go_to_different_nodes() {
    let services = Services::start();
    let [one, other] = services.nodes(&[]);
    saves_keep_a_link(&[one.ann(), other.ann()], &one.bob(), &other.anonymous());
}
