//! Files that are older than 1970, as scans and archives are.

use crate::support::{Backend, Server, assert_contains, shell};

const IN_1960: &str = "Fri, 01 Jan 1960 00:00:00 GMT";
const IN_1955: &str = "Sat, 05 Nov 1955 06:00:00 GMT";

#[test]
fn a_date_before_1970_comes_back_and_decides_conditions() {
    for server in Server::each() {
        let dav = server.ann();
        let listed = |path| dav.propfind(path, "0", "").expect(207).texts("getlastmodified");
        let made = dav.put("/scan", "x").with("X-OC-Mtime", "-315619199.5").expect(201);
        assert_eq!(made.header("X-OC-Mtime"), "accepted");
        assert_eq!(listed("/scan"), [IN_1960]);
        assert_eq!(dav.get("/scan").expect(200).header("Last-Modified"), IN_1960);
        dav.get("/scan").with("If-Modified-Since", IN_1960).expect(304);
        dav.get("/scan").with("If-Modified-Since", IN_1955).expect(200);
        dav.get("/scan").with("Range", "bytes=0-0").with("If-Range", IN_1960).expect(206);
        dav.put("/scan", "y").with("If-Unmodified-Since", IN_1955).expect(412);

        dav.copy("/scan", "/take").expect(201);
        assert_eq!(listed("/take"), [IN_1960]);
        let earlier = format!("<D:getlastmodified>{IN_1955}</D:getlastmodified>");
        dav.proppatch("/take", &earlier).expect(207);
        assert_eq!(listed("/take"), [IN_1955]);
        assert_contains(&dav.get("/").expect(200).text(), "1955-11-05T06:00:00Z");
    }
}

#[test]
#[ignore = "needs rclone"]
fn rclone_uploads_a_file_of_1960_once() {
    for backend in [Backend::Local, Backend::Db] {
        let server = Server::on(backend);
        let script = format!(
            "mkdir tree; echo x >tree/scan; touch -d 1960-01-01 tree/scan
             {} sync -v tree :webdav:; {0} sync -v tree :webdav:",
            super::folder_names::rclone(&server)
        );
        assert_contains(&shell(server.home(), &script), "nothing to transfer");
    }
}
