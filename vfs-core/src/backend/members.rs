//! Questions about many members of one folder, as a wrapper passes them on.

use crate::{ErrorKind, Result, VfsPath};

/// Asks `all` about the members that are plain to the wrapper, and `one` about each of the others.
///
/// `all` should ask by a [pinned](VfsPath::pinned) path. A link among the members then fails with
/// [`ErrorKind::Conflict`], and goes to `one`, which can judge where it leads.
pub async fn ask_members<T, All, One>(
    folder: &VfsPath,
    names: &[String],
    is_plain: impl Fn(&str) -> bool,
    all: impl FnOnce(Vec<String>) -> All,
    one: impl Fn(VfsPath) -> One,
) -> Result<Vec<Result<T>>>
where
    All: Future<Output = Result<Vec<Result<T>>>>,
    One: Future<Output = Result<T>>,
{
    let plain: Vec<String> = names.iter().filter(|name| is_plain(name)).cloned().collect();
    let mut known = if plain.is_empty() { Vec::new() } else { all(plain).await? }.into_iter();
    let mut answers = Vec::with_capacity(names.len());
    for name in names {
        let answer = if is_plain(name) { known.next() } else { None };
        let is_link = matches!(&answer, Some(Err(error)) if error.kind() == ErrorKind::Conflict);
        answers.push(match (answer, folder.join(name)) {
            (Some(answer), _) if !is_link => answer,
            (_, Ok(path)) => one(path).await,
            (_, Err(error)) => Err(error),
        });
    }
    Ok(answers)
}
