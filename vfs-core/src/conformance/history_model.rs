//! Every past moment equals the model's record of it, through renames of files and of their folders.

use std::time::SystemTime;

use super::history::between_changes;
use super::{Fs, Model, path};
use crate::history::{Actor, Restore, View, When, put_back};
use crate::{VfsExt, VfsPath};

const STEPS: u64 = 72;

async fn restore_root(fs: &Fs, time: SystemTime, expected: &Model) -> Option<SystemTime> {
    let report = fs.history().restore(&VfsPath::root(), Restore::to(When::At(time))).await.unwrap();
    assert_eq!(report.left_alone, 0, "{report:?}");
    assert_eq!(&Model::read(&**fs, &VfsPath::root()).await.unwrap(), expected, "{report:?}");
    report.undo
}

/// Renames a path and then a folder above it, and checks that a file's versions went along.
async fn rename_with_ancestor(fs: &Fs, model: &mut Model, seed: u64) {
    let Some(mut at) = model.deep_path(seed) else { return };
    let own_versions = async |path: &VfsPath| {
        let all = fs.history().versions(path).await.unwrap().into_iter();
        let own = all.filter(|it| !it.is_of_earlier_file);
        own.map(|it| (it.entry.size, it.saved)).collect::<Vec<_>>()
    };
    let is_file = !fs.get(at.as_str()).await.unwrap().is_dir();
    let before = if is_file { own_versions(&at).await } else { Vec::new() };
    for depth in [at.depth(), 1] {
        let (from, to) = (at.take(depth), at.take(depth - 1).join(&format!("r{seed}-{depth}")));
        let to = to.unwrap();
        if from != to {
            fs.move_to(from.as_str(), to.as_str()).await.unwrap();
            model.rename(&from, &to);
            at = to.concat(&at.skip(depth)).unwrap();
        }
    }
    if is_file {
        let after = own_versions(&at).await;
        assert!(before.iter().all(|it| after.contains(it)), "{at}: {before:?}, {after:?}");
    }
}

/// Deletes a path, renames the folder above it, and brings it back into that folder.
async fn undo_after_rename(fs: &Fs, model: &mut Model, seed: u64) {
    let Some(at) = model.deep_path(seed).filter(|at| at.depth() > 1) else { return };
    // With an actor of its own, an empty folder does not bring back what was deleted in it before.
    let own = fs.acting_as(&Actor::user(&seed.to_string())).unwrap();
    let item = own.remove_to_trash(&at).await.unwrap().unwrap();
    let (from, to) = (at.take(1), path(&format!("/u{seed}")));
    fs.move_to(from.as_str(), to.as_str()).await.unwrap();
    model.rename(&from, &to);
    let back = put_back(&**fs, &item).await.unwrap();
    assert_eq!(back, to.concat(&at.skip(1)).unwrap());
}

/// Runs the changes that `seed` gives on an empty filesystem, and returns the state after each.
#[doc(hidden)]
pub async fn run_history_model(fs: &Fs, seed: u64) -> Vec<(SystemTime, Model)> {
    let (mut model, mut rng) = (Model::default(), fastrand::Rng::with_seed(seed));
    let mut moments = vec![(between_changes(), model.clone())];
    for step in 1..=STEPS {
        let seed = seed * 1000 + step;
        match step % 24 {
            0 => {
                let (time, then) = moments[rng.usize(moments.len() / 2..moments.len())].clone();
                if let Some(undo) = restore_root(fs, time, &then).await {
                    restore_root(fs, undo, &model).await;
                    restore_root(fs, time, &then).await;
                }
                model = then;
            }
            9 | 15 | 21 => rename_with_ancestor(fs, &mut model, seed).await,
            18 => undo_after_rename(fs, &mut model, seed).await,
            _ => {
                let operation = model.random_operation(seed);
                let result = operation.run(&**fs).await.map_err(|error| error.kind());
                assert_eq!(result, model.apply(&operation), "seed {seed}: {operation:?}");
            }
        }
        moments.push((between_changes(), model.clone()));
    }
    if fs.dir_list("/.ourdav").await.unwrap().iter().any(|view| view.name == "at") {
        for (step, (time, then)) in moments.iter().enumerate().step_by(3) {
            let view = View::Moment(*time).of(&VfsPath::root()).unwrap();
            assert_eq!(&Model::read(&**fs, &view).await.unwrap(), then, "step {step}");
        }
    }
    for (time, then) in [moments.len() / 4, moments.len() - 1].map(|step| &moments[step]) {
        restore_root(fs, *time, then).await;
    }
    moments
}

pub(super) async fn moments_match_the_model(fs: &Fs) {
    run_history_model(fs, 1).await;
}
