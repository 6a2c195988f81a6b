//! Thumbnails at the routes that the clients use.

use std::io::Cursor;

use image::{ImageFormat, RgbImage};

use super::{CLOUD, file};
use crate::support::Server;

#[test]
fn each_route_gives_a_thumbnail_to_those_who_may_read_the_picture() {
    let server = Server::with(&["db:store", "--homes", "/home"]);
    let (ann, mut png) = (server.ann(), Cursor::new(Vec::new()));
    RgbImage::new(200, 100).write_to(&mut png, ImageFormat::Png).unwrap();
    ann.put("/home/ann/a%20b.png", png.get_ref()).expect(201);
    let wanted =
        "<fileid xmlns='http://owncloud.org/ns'/><has-preview xmlns='http://nextcloud.org/ns'/>";
    let listed = ann.propfind(&file("/home/ann"), "1", wanted).expect(207);
    assert_eq!(listed.texts("has-preview"), ["false", "true"]);
    let preview = format!("{CLOUD}/index.php/core/preview");
    let by_id = format!("{preview}?fileId={}&x=64&y=64", listed.texts("fileid")[1]);
    for (url, refusal) in [
        (by_id.clone(), 404),
        (format!("{preview}.png?file=%2Fhome%2Fann%2Fa+b.png&x=64&y=32"), 403),
        (format!("{CLOUD}/index.php/apps/files/api/v1/thumbnail/64/64/home/ann/a%20b.png"), 403),
        (format!("{CLOUD}/remote.php/webdav/home/ann/a%20b.png?preview=1&x=64&y=64"), 403),
    ] {
        let thumbnail = image::load_from_memory(&ann.get(&url).expect(200).body).unwrap();
        assert_eq!((thumbnail.width(), thumbnail.height()), (64, 32), "{url}");
        server.bob().get(&url).expect(refusal);
        server.anonymous().get(&url).expect(401);
    }
    ann.put("/home/ann/text", "text").expect(201);
    ann.get(&format!("{preview}.png?file=/home/ann/text")).expect(404);
    ann.get(&preview).expect(400);
    // Another picture has taken its name.
    ann.rename("/home/ann/a%20b.png", "/home/ann/moved.png").expect(201);
    ann.copy("/home/ann/moved.png", "/home/ann/a%20b.png").expect(201);
    ann.get(&by_id).expect(404);
}
