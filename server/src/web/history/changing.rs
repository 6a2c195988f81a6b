//! The routes that restore and erase. Each goes on to its end if the client hangs up.
//! `docs/history.md` describes their bodies and answers.

use futures_util::FutureExt;
use serde::Deserialize;
use serde_json::{Value, json};
use vfs_core::history::{self, Erased, Restore, When};
use vfs_core::{ErrorKind, Links, VfsPath};

use super::{
    admit, check_is_past, exact, explain, json_response, live, parse_time, read_json,
    without_view_path,
};
use crate::audit::Action;
use crate::dav::restoring::{self, Restoration, Step};
use crate::dav::{Caller, DavRequest, Unstoppable};
use crate::http::{HttpError, HttpResult, LISTING_BYTES, RequestBody};
use crate::web::Visit;

/// What a restore reserves for its report.
const REPORT_BYTES: usize = 4 * LISTING_BYTES;

/// The body of a request to [`restore`].
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RestoreOrder {
    path: VfsPath,
    #[serde(default)]
    members: Vec<VfsPath>,
    at: Option<String>,
    snapshot: Option<String>,
    #[serde(default)]
    dry_run: bool,
}

/// The body of a request to [`undelete`] or [`erase`].
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Items {
    items: Vec<VfsPath>,
}

/// The body of a request to [`empty_trash`].
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct EmptyingOrder {
    path: VfsPath,
    /// What was deleted later has not been seen by the caller, and stays.
    until: String,
}

/// Somebody who may write nowhere must not hold up others with path locks.
async fn admit_writer(request: &DavRequest) -> HttpResult<()> {
    admit(request).await?;
    match request.caller {
        Caller::Member { may_write_somewhere: true, .. } => Ok(()),
        _ => Err(not_writable()),
    }
}

fn not_writable() -> HttpError {
    HttpError::forbidden("you may not change anything there")
}

/// `POST restore`: a folder, or some of its members, to an earlier state.
pub(crate) async fn restore(request: DavRequest, body: RequestBody) -> HttpResult {
    admit_writer(&request).await?;
    let RestoreOrder { path, members, at, snapshot, dry_run } = read_json(&request, body).await?;
    request.memory.reserve(REPORT_BYTES).await?;
    let (when, state) = match (at, snapshot) {
        (Some(at), None) => (When::At(check_is_past(parse_time(&at)?)?), at),
        (None, Some(name)) => (When::Snapshot(name.clone()), format!("the snapshot {name}")),
        _ => return Err(HttpError::bad_request("give either `at` or `snapshot`")),
    };
    let (folder, members) = (live(path)?, members.into_iter().map(live));
    let mut members = members.collect::<HttpResult<Vec<_>>>()?;
    members.extend(members.is_empty().then(VfsPath::root));
    let order = if dry_run { Restore::to(when).dry_run() } else { Restore::to(when) };
    let change = async move {
        let mut done = restoring::restore(&request, &folder, &members, order).await?;
        if done.failures.len() == members.len() {
            return Err(explain(done.failures.swap_remove(0)));
        }
        if !dry_run && done.changes > 0 {
            request.record(Action::Restored, &folder, format!("to {state}"));
        }
        let kept = request.fs.capabilities(&request.fs.resolve(&folder, Links::Follow).await?);
        // A folder that only holds mounts has no history of its own.
        Ok(json_response(&describe(done, kept.trash || !kept.history)))
    };
    Unstoppable::new(change.boxed()).await
}

fn describe(done: Restoration, can_be_undone: bool) -> Value {
    let step = |Step { path, step, locked_by }| json!({"path": path, "step": step, "locked_by": locked_by});
    json!({
        "steps": done.steps.into_iter().map(step).collect::<Value>(),
        "changes": done.changes,
        "left_alone": done.left_alone,
        "failures": done.failures.iter().map(ToString::to_string).collect::<Value>(),
        "can_be_undone": can_be_undone,
        "undo": done.undo.filter(|_| can_be_undone).map(exact),
    })
}

/// `POST undelete`: items of the trash to where they belong. It fails only if none could be restored.
pub(crate) async fn undelete(request: DavRequest, body: RequestBody) -> HttpResult {
    admit_writer(&request).await?;
    let Items { items } = read_json(&request, body).await?;
    let change = async move {
        let (mut found, mut failures) = (Vec::new(), Vec::new());
        for item in items {
            match request.fs.history().trash_item(&item).await {
                Ok(it) => found.push((it.belongs_at, item)),
                Err(error) => failures.push(without_view_path(&item, explain(error))),
            }
        }
        // A folder must be back before a file that was deleted from it, or its name would be taken.
        found.sort_by_key(|(belongs_at, _)| belongs_at.depth());
        let mut restored = Vec::new();
        for (belongs_at, item) in found {
            match restoring::undelete(&request, &item).await {
                Ok(path) => {
                    request.record(Action::Restored, &path, "from the trash");
                    let is_renamed = path.name() != belongs_at.name();
                    restored.push(json!({"item": item, "path": path, "is_renamed": is_renamed}));
                }
                Err(error) => failures.push(without_view_path(&item, error)),
            }
        }
        if restored.is_empty() && !failures.is_empty() {
            return Err(failures.swap_remove(0));
        }
        let failures: Value = failures.into_iter().map(|error| error.cause).collect();
        Ok(json_response(&json!({"restored": restored, "failures": failures})))
    };
    Unstoppable::new(change.boxed()).await
}

/// `POST erase`: items of the trash, for good.
pub(crate) async fn erase(visit: Visit, request: DavRequest, body: RequestBody) -> HttpResult {
    admit_writer(&request).await?;
    visit.login()?.require_confirmed()?;
    let Items { items } = read_json(&request, body).await?;
    let (mut paths, mut places) = (Vec::new(), Vec::new());
    for path in items {
        match request.fs.history().trash_item(&path).await {
            Ok(item) if item.is_writable => {
                paths.push(item.path);
                places.push(item.belongs_at);
            }
            Ok(_) => return Err(not_writable()),
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => return Err(without_view_path(&path, explain(error))),
        }
    }
    let change = async move {
        let erased = request.fs.history().erase(&paths).await.map_err(explain)?;
        let detail = match erased.items == places.len() as u64 {
            true => "from the trash".to_owned(),
            false => format!("from the trash, perhaps: {} of {} went", erased.items, places.len()),
        };
        places.iter().for_each(|path| request.record(Action::Purged, path, &detail));
        Ok(json_response(&describe_erased(erased)))
    };
    Unstoppable::new(change.boxed()).await
}

/// `POST empty-trash`: all that the caller may erase from a folder's trash, for good.
pub(crate) async fn empty_trash(
    visit: Visit,
    request: DavRequest,
    body: RequestBody,
) -> HttpResult {
    admit_writer(&request).await?;
    visit.login()?.require_confirmed()?;
    let EmptyingOrder { path, until } = read_json(&request, body).await?;
    let (folder, until) = (live(path)?, parse_time(&until)?);
    request.memory.reserve(REPORT_BYTES).await?;
    let change = async move {
        let erased = history::empty_trash(&*request.fs, &folder, until).await;
        // A failure may come after some have been erased.
        let detail = match &erased {
            Ok(Erased { items: 0, .. }) => None,
            Ok(erased) => Some(format!("emptied the trash of {} items", erased.items)),
            Err(error) => Some(format!("emptying the trash stopped: {}", error.kind())),
        };
        detail.inspect(|detail| request.record(Action::Purged, &folder, detail));
        let erased = erased.map_err(explain)?;
        let resolved = request.fs.resolve(&folder, Links::Follow).await?;
        match erased.items == 0 && !request.fs.is_writable(&resolved) {
            true => Err(not_writable()),
            false => Ok(json_response(&describe_erased(erased))),
        }
    };
    Unstoppable::new(change.boxed()).await
}

fn describe_erased(Erased { items, bytes, snapshots, backup, .. }: Erased) -> Value {
    json!({"items": items, "bytes": bytes, "snapshots": snapshots, "backup": backup.map(exact)})
}
