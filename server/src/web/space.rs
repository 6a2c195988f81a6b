//! What a folder's page says about space.

use vfs_core::{Space, VfsPath};

use super::size_text;
use crate::access::Sharing;
use crate::dav::{Caller, DavRequest};

/// The space used and free, for the meter.
pub(super) struct SpaceMeter {
    pub used: u64,
    /// None where there is no meter.
    pub whole: Option<u64>,
    pub text: String,
}

impl SpaceMeter {
    /// None for those who have not signed in. What others use is no concern of a user with a home.
    pub async fn of(request: &DavRequest, sharing: &Sharing, folder: &VfsPath) -> Option<Self> {
        let is_member = request.user.is_some() && matches!(request.caller, Caller::Member { .. });
        if !is_member || request.path.reserved_at().is_some() {
            return None;
        }
        if let Some((home, quota)) = sharing.home.as_ref().zip(sharing.quota) {
            let Space { used, .. } = request.fs.space(home).await.ok()?;
            let text = format!("Your files: {} of {}", size_text(used), size_text(quota));
            return Some(Self { used, whole: Some(quota), text });
        }
        let Space { used, available, .. } = request.fs.space(folder).await.ok()?;
        let free = available.map(|free| format!("{} free", size_text(free)));
        if sharing.home.is_some() {
            return Some(Self { used: 0, whole: None, text: free? });
        }
        let free = free.map(|free| format!(", {free}")).unwrap_or_default();
        Some(Self {
            used,
            whole: available.map(|free| free.saturating_add(used)),
            text: format!("{} used{free}", size_text(used)),
        })
    }
}
