use futures_util::TryStreamExt;
use vfs_core::conformance::noise;
use vfs_core::{Detail, Update, Vfs, VfsExt};

use crate::{empty, path};

#[tokio::test]
async fn each_member_has_its_own_properties_however_the_pages_are_cut() {
    let (_folder, fs) = empty().await;
    let mut expected = Vec::new();
    for number in 0..200 {
        let name = &format!("/{number:03}");
        match number % 3 {
            0 => fs.dir_create(name).await.map(drop).unwrap(),
            _ => fs.file_write(name, name.as_bytes()).await.map(drop).unwrap(),
        }
        if number % 4 > 0 {
            let update = Update::property("p", Some(&noise(number, 20_000)));
            fs.update(&path(name), update).await.unwrap();
        }
        expected.push(fs.get(name).await.unwrap());
    }
    let listing = fs.list(&path("/"), Detail::Properties).await.unwrap();
    let pages: Vec<_> = listing.try_collect().await.unwrap();
    assert!(pages.len() > 1 && pages.concat() == expected, "{} pages", pages.len());
}
