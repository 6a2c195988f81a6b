//! The routes that list history as JSON. `docs/history.md` describes their answers.

use futures_util::TryStreamExt;
use serde::Deserialize;
use serde_json::{Value, json};
use vfs_core::history::{Activity, Actor, TrashItem, Version};
use vfs_core::{Links, VfsPath};

use super::activity::changes_of;
use super::naming::original_name;
use super::{admit, exact, explain, json_response, live, parameter, path_parameter, read_json};
use crate::dav::{DavRequest, media_type};
use crate::http::{HttpError, HttpResult, RequestBody};
use crate::web::rows::{self, PAGE_ROWS};
use crate::web::{Query, size_text};

/// `GET trash?path=FOLDER`
pub(crate) async fn trash(request: DavRequest) -> HttpResult {
    let folder = live(path_parameter(&request, "path")?)?;
    let query = Query::of(&request).for_trash();
    let selection = rows::select_deleted(&request, &folder, &query).await?;
    let describe = |item: TrashItem| {
        json!({
            "item": item.path,
            "belongs_at": item.belongs_at,
            "is_folder": item.entry.is_dir(),
            "size": item.size,
            "deleted": exact(item.deleted),
            "deleted_by": item.deleted_by.as_ref().map(Actor::to_string),
            "expires": item.expires.map(exact),
            "may_write": item.is_writable,
        })
    };
    let items: Value =
        selection.rows.into_iter().filter_map(|row| row.item).map(|item| describe(*item)).collect();
    Ok(json_response(&json!({"items": items, "next": selection.next})))
}

/// `GET versions?path=FILE`
pub(crate) async fn versions(request: DavRequest) -> HttpResult {
    admit(&request).await?;
    let file = live(path_parameter(&request, "path")?)?;
    let start = parameter(&request, "after").map_or(Ok(0), |text| text.parse::<usize>());
    let start = start.map_err(|_| HttpError::bad_request("`after` must be the last `next`"))?;
    let all = request.fs.history().versions(&file).await.map_err(explain)?;
    let describe = |Version { path, entry, saved, is_of_earlier_file, .. }: &Version| {
        json!({
            "version": path,
            "href": request.href_of(path, false),
            "name": original_name(path, entry).unwrap_or(file.name()),
            "type": media_type(entry),
            "size": entry.size,
            "size_text": size_text(entry.size),
            "saved": exact(*saved),
            "saved_by": entry.author,
            "is_of_earlier_file": is_of_earlier_file,
        })
    };
    let versions: Value = all.iter().skip(start).take(PAGE_ROWS).map(describe).collect();
    let next = Some(start.saturating_add(PAGE_ROWS)).filter(|&next| next < all.len());
    Ok(json_response(&json!({"versions": versions, "next": next.map(|next| next.to_string())})))
}

/// `GET activity?path=FOLDER`
pub(crate) async fn activity(request: DavRequest) -> HttpResult {
    let folder = live(path_parameter(&request, "path")?)?;
    let (mut pages, mut changes) = (changes_of(&request, &folder).await?, Vec::new());
    while changes.len() <= PAGE_ROWS
        && let Some(page) = pages.try_next().await?
    {
        changes.extend(page);
    }
    let next = (changes.len() > PAGE_ROWS).then(|| exact(changes[PAGE_ROWS - 1].time));
    let describe = |change: &Activity| {
        json!({
            "time": exact(change.time),
            "by": change.actor.as_ref().map(Actor::to_string),
            "action": change.action,
            "path": change.path,
            "from": change.from,
            "is_folder": change.entry.is_dir(),
        })
    };
    let changes: Value = changes.iter().take(PAGE_ROWS).map(describe).collect();
    Ok(json_response(&json!({"changes": changes, "next": next})))
}

/// The body of a request to [`too_large`].
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Paths {
    paths: Vec<VfsPath>,
}

/// `POST too-large`: those of some paths that the trash, where there is one, would not keep.
pub(crate) async fn too_large(request: DavRequest, body: RequestBody) -> HttpResult {
    admit(&request).await?;
    let (Paths { paths }, mut too_large) = (read_json(&request, body).await?, Vec::new());
    for path in paths {
        let resolved = request.fs.resolve(&live(path.clone())?, Links::Keep).await?;
        if !request.fs.capabilities(&resolved).trash {
            continue;
        }
        match request.fs.history().would_keep(&resolved).await {
            Err(error) if error.kind() == vfs_core::ErrorKind::NotFound => {}
            is_kept => too_large.extend((!is_kept.map_err(explain)?).then_some(path)),
        }
    }
    Ok(json_response(&json!({"paths": too_large})))
}
