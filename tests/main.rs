//! The real binary, driven over the wire. Tests that need outside programs or root are marked
//! ignored; `tests/run` runs those too.

mod accounts;
mod administration;
mod backups;
mod clients;
mod cloud;
mod cluster;
mod config_check;
mod directories;
mod household;
mod https;
mod library;
mod lifecycle;
mod programs;
mod protocol;
mod recipes;
mod rooms;
mod sharing;
mod stores;
mod support;
mod web;
