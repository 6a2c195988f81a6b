//! `ourdav user`.

use std::io::{IsTerminal, Write};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, ensure};
use vfs_core::fold_name;

use super::Usage;
use super::args::{Device, DeviceName, NewPassword, User, Whose};
use crate::app::StateHome;
use crate::auth::stored::StoredUsers;
use crate::auth::{Htpasswd, NewDevice, random, roster};
use crate::config::{Config, Flags, PasswordHash, check_name, read_secret};
use crate::state::{Document, Documents};

/// One server's users, as the `user` commands change them.
struct Users {
    config: Config,
    home: StateHome,
    documents: Arc<dyn Documents>,
    stored: Document<StoredUsers>,
}

impl Users {
    async fn of(whose: &Whose) -> anyhow::Result<Self> {
        let config = Config::load(
            whose.store.as_deref(),
            &Flags { place: whose.place.clone(), ..Flags::default() },
        )
        .map_err(Usage)?;
        StateHome::check_disk(&config)?;
        let home = StateHome::of(&config)?;
        if let Some(store) = home.folder().and_then(Path::parent).filter(|_| home.is_in(&config)) {
            let parent = std::path::absolute(store)?.parent().map(Path::to_owned);
            ensure!(
                parent.is_none_or(|parent| parent.is_dir()),
                "the folder that would hold db:{} does not exist; is its disk mounted?",
                store.display()
            );
        }
        let documents = home.documents().await?;
        Ok(Self { config, home, stored: StoredUsers::document(documents.clone()), documents })
    }

    /// Where a name is defined outside the state, and so takes precedence. The server's own flags are
    /// known only from what it has recorded.
    async fn other_source_of(&self, name: &str) -> anyhow::Result<Option<String>> {
        if self.config.users.contains_key(name) {
            return Ok(Some("the configuration file".into()));
        }
        if let Some(file) = &self.config.htpasswd
            && Htpasswd::open(file)?.table().await.contains_key(name)
        {
            return Ok(Some(file.display().to_string()));
        }
        let recorded = self.stored.get().await?.external.get(name).map(|it| it.source.clone());
        Ok(recorded.map(|source| format!("{source}, as the server last saw it,")))
    }
}

pub(super) async fn run(command: User) -> anyhow::Result<()> {
    match command {
        User::Add(new) => set_password(new, true).await,
        User::Passwd(new) => set_password(new, false).await,
        User::Remove { name, whose } => remove(Users::of(&whose).await?, &fold_name(&name)).await,
        User::Inherit { name, whose } => {
            let (users, name) = (Users::of(&whose).await?, fold_name(&name));
            let hand_over = |stored: &mut StoredUsers| {
                let removed = stored.removed.remove(&*name).map(drop);
                removed.with_context(|| format!("{} knows no removed user {name:?}", users.home))
            };
            users.stored.update(hand_over).await
        }
        User::List { json, whose } => list(&*Users::of(&whose).await?.stored.get().await?, json),
        User::Device(Device::Add { name, read_only }) => add_device(name, read_only).await,
        User::Device(Device::Remove(DeviceName { user, device, whose })) => {
            let remove = |stored: &mut StoredUsers| {
                stored.remove_device(&fold_name(&user), &device).map_err(anyhow::Error::msg)
            };
            Users::of(&whose).await?.stored.update(remove).await
        }
    }
}

async fn remove(users: Users, name: &str) -> anyhow::Result<()> {
    let other_source = users.other_source_of(name).await?;
    let remove = |stored: &mut StoredUsers| {
        let had_devices = stored.devices.remove(name).is_some();
        let was_stored = stored.users.remove(name).is_some();
        if other_source.is_none() {
            ensure!(
                was_stored || had_devices,
                "there is no stored user {name:?} in {}",
                users.home
            );
            stored.retire(name, None);
        }
        Ok(())
    };
    users.stored.update(remove).await?;
    if let Some(source) = other_source {
        anyhow::bail!(
            "{name:?} has no stored or device password now, but can still log in: {source} defines \
             that user. Remove the name there"
        );
    }
    // A server would too, but only within a second.
    crate::shares::Shares::new(users.documents).revoke_all_of(name).await
}

fn read_password(new: &NewPassword) -> anyhow::Result<String> {
    if let Some(file) = &new.password_file {
        return read_secret(file);
    }
    let mut password = String::new();
    if std::io::stdin().is_terminal() {
        password = rpassword::prompt_password("Password: ")?;
        ensure!(password == rpassword::prompt_password("Again: ")?, "the two passwords differ");
    } else {
        std::io::stdin()
            .read_line(&mut password)
            .context("cannot read the password from standard input")?;
    }
    let password = password.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']);
    ensure!(
        (1..=1024).contains(&password.len()),
        "a password has 1 to 1024 bytes; type it, pipe it in, or use --generate"
    );
    Ok(password.to_owned())
}

async fn set_password(new: NewPassword, is_new: bool) -> anyhow::Result<()> {
    let (users, name) = (Users::of(&new.whose).await?, fold_name(&new.name).into_owned());
    check_name(&name).map_err(Usage)?;
    if let Some(source) = users.other_source_of(&name).await?.filter(|_| !new.take_over) {
        anyhow::bail!(
            "{source} sets the password of {name:?}, and takes precedence. To make this a stored \
             account, add --take-over, and then remove the name there"
        );
    }
    let password =
        if new.generate { random::password(4) } else { read_password(&new).map_err(Usage)? };
    let hash = PasswordHash::argon2id(&password)?;
    let set = |stored: &mut StoredUsers| match (
        stored.users.insert(name.clone(), hash.clone()),
        is_new,
    ) {
        (Some(_), true) => anyhow::bail!("{name:?} exists already; use `ourdav user passwd`"),
        (None, false) => anyhow::bail!("there is no stored user {name:?} in {}", users.home),
        _ => Ok(()),
    };
    users.stored.update(set).await?;
    eprintln!("Stored {name} in {}", users.home);
    if users.stored.get().await?.removed.contains_key(&name) {
        eprintln!("{}.", roster::inheritance_notice(&name));
    }
    if new.generate {
        writeln!(std::io::stdout(), "{password}")?;
    }
    Ok(())
}

async fn add_device(
    DeviceName { user, device, whose }: DeviceName,
    is_read_only: bool,
) -> anyhow::Result<()> {
    let (users, user) = (Users::of(&whose).await?, fold_name(&user));
    check_name(&user).map_err(Usage)?;
    let new = NewDevice::generate(is_read_only)?;
    let add = |stored: &mut StoredUsers| {
        stored.add_device(&user, &device, &new).map_err(anyhow::Error::msg)
    };
    users.stored.update(add).await?;
    if !users.stored.get().await?.users.contains_key(&*user)
        && !users.config.users.contains_key(&*user)
    {
        eprintln!(
            "{user} is not a stored user; the password works only while the server knows that name."
        );
    }
    Ok(writeln!(std::io::stdout(), "{}", new.password)?)
}

fn list(stored: &StoredUsers, as_json: bool) -> anyhow::Result<()> {
    let names: std::collections::BTreeSet<_> =
        stored.users.keys().chain(stored.devices.keys()).collect();
    let devices = |name: &String| stored.devices.get(name).into_iter().flatten();
    let mut out = std::io::stdout().lock();
    if as_json {
        let devices = |name| {
            devices(name)
                .map(|(label, d)| serde_json::json!({"name": label, "read_only": d.is_read_only}))
                .collect::<Vec<_>>()
        };
        let users: Vec<_> = names
            .into_iter()
            .map(|name| serde_json::json!({"name": name, "devices": devices(name)}))
            .collect();
        return Ok(writeln!(out, "{}", serde_json::Value::from(users))?);
    }
    for name in names {
        writeln!(out, "{name}")?;
        for (label, device) in devices(name) {
            writeln!(
                out,
                "  device {label:?}{}",
                if device.is_read_only { ", read-only" } else { "" }
            )?;
        }
    }
    Ok(())
}
