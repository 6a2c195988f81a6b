//! `ourdav user`.

use std::io::IsTerminal;

use anyhow::{Context, ensure};
use serde_json::json;

use super::user_args::{Device, DeviceName, Leaver, Name, NewLink, NewPassword, User};
use super::{Server, text};
use crate::admin::{Fate, Issued, Job, Origin, Settled, UserInfo};
use crate::auth::password_links::Purpose;
use crate::auth::{NewDevice, random, roster};
use crate::cli::Usage;
use crate::config::{PasswordHash, read_secret};

pub(super) async fn run(server: &Server, command: User) -> anyhow::Result<()> {
    let people = &server.people;
    let changed = match command {
        User::Add(new) => return set_password(server, new, true).await,
        User::Passwd(new) => return set_password(server, new, false).await,
        User::Invite(link) => {
            let issued = people.invite(&link.name, link.valid_for.map(|it| it.0)).await?;
            return print_link(server, issued, link).await;
        }
        User::Reset { link, lock_out } => {
            let issued = people.reset(&link.name, lock_out, link.valid_for.map(|it| it.0)).await?;
            return print_link(server, issued, link).await;
        }
        User::Remove(Leaver { name, home }) => return remove(server, name, home.into()).await,
        User::Home(Leaver { name, home }) => {
            let settled: Settled = server.run(Job::SettleHome(name, home.into())).await?;
            return server.print(&[settled.to_string()], &settled);
        }
        User::List { all } => {
            let mut users = people.users().await?;
            users.retain(|user| all || user.is_in_state());
            return server.print(&users.iter().flat_map(describe).collect::<Vec<_>>(), &users);
        }
        User::Reach(Name { name }) => return print_reach(server, &name).await,
        User::Device(Device::Add { name, read_only }) => {
            return add_device(server, name, read_only).await;
        }
        User::Device(Device::Remove(DeviceName { user, device })) => {
            people.remove_device(&user, &device).await.map(|()| user)?
        }
        User::Disable(Name { name }) => people.set_disabled(&name, true).await.map(|()| name)?,
        User::Enable(Name { name }) => people.set_disabled(&name, false).await.map(|()| name)?,
        User::Promote(Name { name }) => {
            people.set_administrator(&name, true).await.map(|()| name)?
        }
        User::Demote(Name { name }) => {
            people.set_administrator(&name, false).await.map(|()| name)?
        }
        User::Inherit { name, afresh: false } => people.inherit(&name).await.map(|()| name)?,
        User::Inherit { name, afresh: true } => {
            server.run(Job::StartAfresh(name.clone())).await.map(|()| name)?
        }
    };
    // Not every name that can be changed has an account.
    server.print(&[], &people.user(&changed).await.ok())
}

fn describe(user: &UserInfo) -> Vec<String> {
    let traits = text::traits([
        (user.is_administrator, "administrator"),
        (user.is_disabled, "disabled"),
        (user.is_paused, "paused"),
        (user.is_successor, "has the name of a removed user"),
    ]);
    let link = user.link.iter().map(|link| {
        let kind = if link.purpose == Purpose::Invitation { "invitation" } else { "reset link" };
        let state = if link.has_expired { "expired" } else { "open until" };
        format!("{kind} {state} {}", text::time(link.expires))
    });
    let devices = user.devices.iter().map(|device| {
        format!("device {:?}{}", device.name, if device.is_read_only { ", read-only" } else { "" })
    });
    let facts = (user.defined_in.iter().map(|source| format!("from {source}")))
        .chain((!traits.is_empty()).then_some(traits))
        .chain(link)
        .chain(devices);
    [user.name.clone()].into_iter().chain(facts.map(|fact| format!("  {fact}"))).collect()
}

async fn print_reach(server: &Server, name: &str) -> anyhow::Result<()> {
    let reach = server.people.reach(name).await?;
    let rows = reach.places.iter();
    let rows = rows.map(|it| [it.path.to_string(), it.right.to_string(), it.reason.clone()]);
    let mut lines = text::table(["FOLDER", "RIGHT", "BECAUSE"], rows);
    lines.extend(
        reach.is_disabled.then(|| "While disabled, the user reaches none of these.".into()),
    );
    server.print(&lines, &reach)
}

/// Tells what the new account of a removed one's name lacks.
async fn warn_of_succession(server: &Server, name: &str) -> anyhow::Result<()> {
    let user = server.people.user(name).await?;
    if user.is_successor {
        eprintln!("{}.", roster::inheritance_notice(&user.name));
    }
    Ok(())
}

async fn print_link(server: &Server, issued: Issued, link: NewLink) -> anyhow::Result<()> {
    let base = link.url.or_else(|| server.profile.as_ref()?.url.clone());
    let (url, Issued { name, expires, .. }) = (issued.url(base.as_deref().unwrap_or("")), &issued);
    let hint = if base.is_some() { "" } else { " Put the server's address in front of it." };
    eprintln!("Give this link to {name}. It works once, until {}.{hint}", text::time(*expires));
    let value = json!({"name": name, "url": url, "expires": expires.to_string()});
    server.print(&[url], &value)?;
    warn_of_succession(server, name).await
}

async fn remove(server: &Server, name: String, fate: Fate) -> anyhow::Result<()> {
    let had_administrator = server.people.has_administrator().await?;
    // Keeping the home needs no store, which may be out of reach.
    let settled: Option<Settled> = match fate {
        Fate::Keep => server.people.remove(&name).await.map(|()| None)?,
        _ => server.run(Job::RemoveUser(name.clone(), fate)).await?,
    };
    if had_administrator && !server.people.has_administrator().await? {
        eprintln!("That was the last administrator. Name another with `ourdav user promote NAME`.");
    }
    let mut value = settled.as_ref().map_or(json!({"home": "kept"}), |settled| json!(settled));
    value["removed"] = name.into();
    server.print(&Vec::from_iter(settled.map(|settled| settled.to_string())), &value)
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

async fn set_password(server: &Server, new: NewPassword, is_new: bool) -> anyhow::Result<()> {
    let (people, name) = (&server.people, &new.name);
    if !new.take_over {
        people.check_may_store(name).await?;
    }
    let password =
        if new.generate { random::password(4) } else { read_password(&new).map_err(Usage)? };
    let hash = PasswordHash::argon2id(&password)?;
    match is_new {
        true => people.add(name, hash).await?,
        false => people.set_password(name, hash).await?,
    }
    eprintln!("Stored {name} in {}", server.home);
    let shown = new.generate.then_some(password);
    server.print(shown.as_slice(), &json!({"name": name, "password": shown}))?;
    // Only now, so that a failure does not lose the password.
    if is_new && people.join_first_rule(name).await? {
        eprintln!(
            "{name} can use the same folders as admin. To take that back, run \
             `ourdav folder forget / {name}`."
        );
    }
    warn_of_succession(server, name).await
}

async fn add_device(server: &Server, name: DeviceName, is_read_only: bool) -> anyhow::Result<()> {
    let (DeviceName { user, device }, new) = (name, NewDevice::generate(is_read_only)?);
    server.people.add_device(&user, &device, &new).await?;
    if server.people.user(&user).await?.source == Origin::Nowhere {
        eprintln!(
            "{user} is not a stored user; the password works only while the server knows that name."
        );
    }
    let value = json!({"name": user, "device": device, "password": new.password});
    server.print(&[new.password], &value)
}
