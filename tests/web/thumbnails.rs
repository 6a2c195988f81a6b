//! `FILE?thumbnail=SIZE`.

use std::io::Cursor;

use image::codecs::jpeg::JpegEncoder;
use image::{DynamicImage, ImageDecoder, ImageEncoder, ImageFormat, Rgb, RgbImage, RgbaImage};
use serde_json::Value;

use super::shares::link;
use crate::support::{Backend, Client, Server, eventually, noise};

/// Blue, with a red upper left quarter.
fn picture(width: u32, height: u32) -> DynamicImage {
    let colour = |x, y| if x < width / 2 && y < height / 2 { [255, 0, 0] } else { [0, 0, 255] };
    RgbImage::from_fn(width, height, |x, y| Rgb(colour(x, y))).into()
}

fn encoded(picture: &DynamicImage, format: ImageFormat) -> Vec<u8> {
    let mut file = Cursor::new(Vec::new());
    picture.write_to(&mut file, format).unwrap();
    file.into_inner()
}

/// Just enough of an ICC profile to name its colour space.
const PROFILE: &[u8] = b"\0\0\0\x14appl\x04\0\0\0mntrRGB ";

/// A JPEG as a camera writes it: with a profile, and with EXIF that says how to turn it.
fn photo(picture: &DynamicImage, orientation: u8) -> Vec<u8> {
    let start = b"MM\0*\0\0\0\x08\0\x01\x01\x12\0\x03\0\0\0\x01\0";
    let mut file = Vec::new();
    let mut encoder = JpegEncoder::new(&mut file);
    encoder
        .set_exif_metadata([start, &[orientation][..], b"\0\0\0\0\0\0my address"].concat())
        .unwrap();
    encoder.set_icc_profile(PROFILE.into()).unwrap();
    picture.write_with_encoder(encoder).unwrap();
    file
}

#[track_caller]
fn thumbnail(dav: &Client, path: &str, side: u32) -> RgbaImage {
    let reply = dav.get(&format!("{path}?thumbnail={side}")).expect(200);
    let format = ImageFormat::from_mime_type(reply.header("Content-Type")).unwrap();
    image::load_from_memory_with_format(&reply.body, format).unwrap().into_rgba8()
}

/// Whether the red quarter is on the right, and whether it is below.
#[track_caller]
fn red_corner(picture: &RgbaImage) -> (bool, bool) {
    let at = |length: u32, is_far: bool| if is_far { length * 3 / 4 } else { length / 4 };
    let mut corners = vec![(false, false), (true, false), (false, true), (true, true)];
    corners.retain(|&(x, y)| picture[(at(picture.width(), x), at(picture.height(), y))][0] > 200);
    assert_eq!(corners.len(), 1);
    corners[0]
}

#[test]
fn each_format_is_fitted_turned_and_never_enlarged() {
    let server = Server::on(Backend::Db);
    let (dav, wide) = (server.ann(), picture(160, 80));
    for ending in ["jpg", "png", "webp", "gif"] {
        let path = format!("/a.{ending}");
        dav.put(&path, encoded(&wide, ImageFormat::from_extension(ending).unwrap())).expect(201);
        // A JPEG is decoded at another scale for each of these.
        for (side, expected) in [(16, 16), (40, 40), (70, 70), (100, 100), (100_000, 160)] {
            let small = thumbnail(&dav, &path, side);
            assert_eq!(small.dimensions(), (expected, expected / 2), "{path}");
            assert_eq!(red_corner(&small), (false, false), "{path}");
        }
    }
    let corners = [(false, false), (true, false), (true, true), (false, true)];
    for (orientation, corner) in (1..=8).zip(corners.into_iter().cycle()) {
        let path = format!("/turned{orientation}.JPG");
        dav.put(&path, photo(&wide, orientation)).expect(201);
        let small = thumbnail(&dav, &path, 32);
        let size = if orientation <= 4 { (32, 16) } else { (16, 32) };
        assert_eq!((small.dimensions(), red_corner(&small)), (size, corner), "{path}");
    }
    let reply = dav.get("/turned6.JPG?thumbnail=32").expect(200);
    assert!(!reply.text().contains("my address"));
    let mut decoder = image::codecs::jpeg::JpegDecoder::new(Cursor::new(&reply.body)).unwrap();
    assert_eq!(decoder.icc_profile().unwrap().as_deref(), Some(PROFILE));

    dav.put("/clear.png", encoded(&RgbaImage::new(40, 40).into(), ImageFormat::Png)).expect(201);
    assert_eq!(thumbnail(&dav, "/clear.png", 8)[(4, 4)][3], 0);
    dav.put("/grey.jpg", encoded(&wide.to_luma8().into(), ImageFormat::Jpeg)).expect(201);
    assert_eq!(thumbnail(&dav, "/grey.jpg", 16).dimensions(), (16, 8));
    let with_tail = [encoded(&wide, ImageFormat::WebP), b"and some more".to_vec()].concat();
    dav.put("/tail.webp", with_tail).expect(201);
    assert_eq!(thumbnail(&dav, "/tail.webp", 16).dimensions(), (16, 8));
    dav.put("/misnamed.jpg", encoded(&picture(300, 1), ImageFormat::Png)).expect(201);
    assert_eq!(thumbnail(&dav, "/misnamed.jpg", 10).dimensions(), (10, 1));
}

#[test]
fn an_animated_webp_shows_its_first_frame() {
    let chunk = |name: &[u8], body: &[u8]| {
        [name, &(body.len() as u32).to_le_bytes(), body, &[0][..body.len() % 2]].concat()
    };
    let size = [63, 0, 0, 31, 0, 0];
    let frame = |picture: DynamicImage| {
        let still = encoded(&picture, ImageFormat::WebP);
        chunk(b"ANMF", &[&[0; 6][..], &size, &[100, 0, 0, 2], &still[12..]].concat())
    };
    let parts = [
        b"WEBP".to_vec(),
        chunk(b"VP8X", &[&[2, 0, 0, 0][..], &size].concat()),
        chunk(b"ANIM", &[0; 6]),
        frame(picture(64, 32)),
        frame(picture(64, 32).rotate180()),
    ];
    let server = Server::on(Backend::Db);
    server.ann().put("/a.webp", chunk(b"RIFF", &parts.concat())).expect(201);
    let small = thumbnail(&server.ann(), "/a.webp", 32);
    assert_eq!((small.dimensions(), red_corner(&small)), ((32, 16), (false, false)));
}

#[test]
fn a_thumbnail_follows_the_content_and_the_rights() {
    let rules =
        "store = 'root'\nrules = [{ path = '/', write = '*' }, { path = '/own', write = 'ann' }]";
    let server = Server::configured(rules).with_users().started();
    let (ann, guest) = (server.ann(), server.anonymous());
    ann.make(&["/own/"]);
    for path in ["/own/a.jpg", "/own/b.jpg"] {
        ann.put(path, photo(&picture(64, 32), 1)).expect(201);
        assert_eq!(thumbnail(&ann, path, 16).dimensions(), (16, 8));
    }
    let tag = ann.get("/own/a.jpg?thumbnail=16").expect(200).header("ETag");
    let again = ann.get("/own/a.jpg?thumbnail=16").with("If-None-Match", &tag);
    assert_eq!(again.expect(304).header("Cache-Control"), "private, no-cache");
    let refused = server.bob().get("/own/a.jpg").send().status;
    assert!(matches!(refused, 403 | 404));
    server.bob().get("/own/a.jpg?thumbnail=16").with("If-None-Match", &tag).expect(refused);
    guest.get("/own/a.jpg?thumbnail=16").expect(401);

    let [file, inbox] = [("/own/a.jpg", "read"), ("/own", "upload")]
        .map(|(path, mode)| link(&ann, path, mode, Value::Null));
    assert_eq!(thumbnail(&guest, &format!("{file}a.jpg"), 16).dimensions(), (16, 8));
    guest.get(&format!("{file}b.jpg?thumbnail=16")).expect(403);
    guest.get(&format!("{inbox}a.jpg?thumbnail=16")).expect(403);

    server.write("root/own/a.jpg", photo(&picture(32, 96), 1));
    again.expect(200);
    assert_eq!(thumbnail(&ann, "/own/a.jpg", 16).dimensions(), (5, 16));
    let deleted = ann.delete("/own/a.jpg").expect(204).header("Trash-Item");
    assert_eq!(thumbnail(&ann, &deleted, 16).dimensions(), (5, 16));
    assert_ne!(server.bob().get(&format!("{deleted}?thumbnail=16")).send().status, 200);
    ann.get("/own/a.jpg?thumbnail=16").expect(404);
}

#[test]
fn a_thumbnail_is_kept_by_content_until_a_purge() {
    let mut server = Server::on(Backend::Db);
    let (filler, small) = (noise(1, 200_000), photo(&picture(64, 32), 1));
    server.ann().put("/a.jpg", [small, filler.clone()].concat()).expect(201);
    let made = server.ann().get("/a.jpg?thumbnail=16").expect(200).body;
    server.ann().rename("/a.jpg", "/b.jpg").expect(201);
    server.stop();

    // With its content damaged, only the cache can answer.
    let mut log = std::fs::read(server.path("store/00000001.log")).unwrap();
    let at = log.windows(32).position(|bytes| bytes == &filler[100_000..][..32]).unwrap();
    log[at] ^= 1;
    server.write("store/00000001.log", log);
    server.start();
    assert_eq!(server.ann().get("/b.jpg?thumbnail=16").expect(200).body, made);
    server.ann().get("/b.jpg?thumbnail=17").expect(500);

    let is_kept = || {
        let files = server.path("store/state/derived").read_dir().unwrap();
        let mut files = files.filter_map(|file| std::fs::read(file.unwrap().path()).ok());
        files.any(|bytes| bytes.windows(made.len()).any(|part| part == made))
    };
    assert!(is_kept());
    server.ann().delete("/b.jpg").expect(204);
    server.run(&["purge", "db:store", "/b.jpg"]);
    eventually("the thumbnail to be erased", || !is_kept());
}

#[test]
fn a_huge_or_broken_picture_costs_only_its_thumbnail() {
    let server = Server::on(Backend::Local);
    let (dav, small) = (server.ann(), picture(32, 32));
    let [jpeg, png, webp, gif] =
        [ImageFormat::Jpeg, ImageFormat::Png, ImageFormat::WebP, ImageFormat::Gif]
            .map(|format| encoded(&small, format));
    let patched = |file: &[u8], at: usize, bytes: &[u8]| {
        [&file[..at], bytes, &file[at + bytes.len()..]].concat()
    };
    let frame = jpeg.windows(2).position(|marker| marker == [0xff, 0xc0]).unwrap();
    // A canvas of one pixel, and on it a frame of 16,383 by 16,383.
    let lying = b"RIFF\x28\0\0\0WEBPVP8X\x0a\0\0\0\0\0\0\0\0\0\0\0\0\0\
        VP8 \x0a\0\0\0\x10\0\0\x9d\x01\x2a\xff\x3f\xff\x3f";
    for (name, content) in [
        ("empty.jpg", Vec::new()),
        ("noise.png", noise(1, 5000)),
        ("cut.png", png[..png.len() / 2].to_vec()),
        ("cut.webp", webp[..webp.len() / 2].to_vec()),
        ("huge.jpg", patched(&jpeg, frame + 5, &[0xff; 4])),
        // 164 million pixels, which only a progressive one would have to hold at once.
        ("progressive.jpg", patched(&jpeg, frame + 1, &[0xc2, 0, 17, 8, 50, 0, 50, 0])),
        ("huge.gif", patched(&gif, 6, &[0xff; 4])),
        ("large.gif", patched(&gif, 6, &[0, 40, 0, 40])),
        ("lying.webp", lying.to_vec()),
    ] {
        server.write(&format!("root/{name}"), content);
        dav.get(&format!("/{name}?thumbnail=64")).refused(415, "damaged, or too large");
    }
    std::fs::File::create(server.path("root/long.jpg")).unwrap().set_len(65 << 20).unwrap();
    dav.get("/long.jpg?thumbnail=64").refused(415, "too large");
    dav.make(&["/d.png/", "/a.txt"]);
    dav.get("/d.png/?thumbnail=64").refused(415, "a folder");
    dav.get("/a.txt?thumbnail=64").refused(415, "only JPEG");
    for size in ["", "0", "-1", "large"] {
        dav.get(&format!("/huge.gif?thumbnail={size}")).refused(400, "number of pixels");
    }

    // Many more than may be decoded at once, each with one damaged byte.
    std::thread::scope(|scope| {
        for (number, file) in [&jpeg, &png, &webp, &gif].into_iter().cycle().take(24).enumerate() {
            let (name, at) = (format!("{number}.png"), file.len() - 1 - number * file.len() / 48);
            server.write(&format!("root/{name}"), patched(file, at, &[!file[at]]));
            let request = dav.get(&format!("/{name}?thumbnail=8"));
            scope.spawn(move || assert!(matches!(request.send().status, 200 | 415)));
        }
    });
    server.write("root/whole.jpg", jpeg);
    assert_eq!(thumbnail(&dav, "/whole.jpg", 8).dimensions(), (8, 8));
}
