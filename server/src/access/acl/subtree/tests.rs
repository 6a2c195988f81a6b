use std::collections::HashSet;
use std::sync::Arc;

use vfs_core::{Assign, ErrorKind, MemoryFs, Subtree, Vfs, VfsExt, VfsPath};

use super::FEW_MEMBERS;
use crate::access::ruleset::Ruleset;
use crate::access::{AclFs, Configured};
use crate::auth::Identity;
use crate::config::{Right, Rule, Rules};

const RULES: [(&str, Right); 4] = [
    ("/", Right::Write),
    ("/top/closed", Right::None),
    ("/top/closed/through/door", Right::Read),
    ("/top/secret", Right::None),
];

fn path(text: &str) -> VfsPath {
    text.parse().unwrap()
}

async fn tree() -> MemoryFs {
    let fs = MemoryFs::new();
    for name in ["", "/open", "/open/deep", "/closed", "/closed/through", "/closed/through/door"] {
        fs.dir_create(&format!("/top{name}")).await.unwrap();
    }
    fs
}

/// Ann's view, where the later of two rules for a path holds.
fn view(fs: &MemoryFs, further: &[(&str, Right)]) -> AclFs {
    let rule = |&(at, right): &(&str, Right)| {
        let ann_if = |wanted| Vec::from_iter((right == wanted).then(|| "ann".into()));
        let (none, read, write) = (ann_if(Right::None), ann_if(Right::Read), ann_if(Right::Write));
        Rule { path: path(at), none, read, write }
    };
    let rules =
        Rules { rules: RULES.iter().chain(further).map(rule).collect(), ..Rules::default() };
    let rules = Ruleset::new(Configured { rules, ..Configured::default() }.into(), Arc::default());
    let rights = rules.rights_of(Some(&Identity::new("ann")));
    AclFs::new(Arc::new(fs.clone()), rights.into(), rules.into())
}

async fn of(fs: &AclFs, name: &str) -> Subtree {
    fs.subtree(&path(name)).await.unwrap()
}

#[tokio::test]
async fn subtrees_tell_all_that_is_visible_and_nothing_else() {
    for members in [0, FEW_MEMBERS + 1] {
        let fs = tree().await;
        for number in 0..members {
            fs.file_write(&format!("/top/{number}"), b"").await.unwrap();
        }
        let (ann, mut seen) = (view(&fs, &[]), HashSet::new());
        for (name, size) in ["f", "open/deep/f", "closed/through/door/f"].into_iter().zip(1..) {
            fs.file_write(&format!("/top/{name}"), b"1").await.unwrap();
            let before = of(&ann, "/").await;
            assert!(seen.insert(before.tag) && before.size == size, "{name}");
            for hidden in ["secret", "closed/f", "closed/through/f"] {
                fs.file_concatenate(&format!("/top/{hidden}"), b"hidden").await.unwrap();
                assert_eq!([of(&ann, "/").await, of(&ann, "/").await], [before; 2], "{hidden}");
            }
            assert_eq!(of(&view(&fs, &[("/top/closed/more", Right::None)]), "/").await, before);
        }
        assert_eq!(ann.rules.large_folders.len(), usize::from(members > 0));
    }
}

#[tokio::test]
async fn subtrees_change_with_the_callers_rights() {
    let (fs, mut seen) = (tree().await, HashSet::new());
    for further in [
        &[][..],
        &[("/", Right::Read)],
        &[("/top/open", Right::Read)],
        &[("/top/open/deep", Right::Read)],
        &[("/top/open/deep", Right::None)],
        &[("/top/closed", Right::Read)],
        &[("/top/closed/through/door", Right::Write)],
    ] {
        assert!(seen.insert(of(&view(&fs, further), "/").await.tag), "{further:?}");
    }
    let (writing, reading) = (view(&fs, &[]), view(&fs, &[("/", Right::Read)]));
    assert_ne!(of(&writing, "/top/open/deep").await, of(&reading, "/top/open/deep").await);
}

#[tokio::test]
async fn subtrees_and_identities_of_members_obey_the_rules() {
    let fs = tree().await;
    fs.dir_create("/top/secret").await.unwrap();
    fs.link_create("/top/link", "secret").await.unwrap();
    let (ann, top) = (view(&fs, &[("/top/open", Right::Read)]), path("/top"));
    let names = ["open", "closed", "secret", "link"].map(String::from);
    let subtrees = ann.member_subtrees(&top, &names).await.unwrap();
    assert_eq!(*subtrees[0].as_ref().unwrap(), of(&ann, "/top/open").await);
    assert_eq!(*subtrees[1].as_ref().unwrap(), of(&ann, "/top/closed").await);
    let ids = ann.member_ids(&top, &names, Assign::IfNeeded).await.unwrap();
    assert!(ids[..2].iter().all(Result::is_ok));
    for hidden in 2..4 {
        assert_eq!(subtrees[hidden].as_ref().unwrap_err().kind(), ErrorKind::Forbidden);
        assert_eq!(ids[hidden].as_ref().unwrap_err().kind(), ErrorKind::Forbidden);
    }
}
