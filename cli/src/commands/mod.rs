//! The commands, and the choice among them.

mod dump;
mod load;
mod maintain;
mod rows;

use std::io::Write;

use anyhow::Result;
use clap::CommandFactory;

use crate::{
    args::{Args, Command},
    session::Session,
};

pub async fn run(session: &mut Session, command: Command) -> Result<()> {
    match command {
        Command::Stat { dir } => maintain::stat(session, &dir).await,
        Command::Tables { dir } => maintain::tables(session, &dir).await,
        Command::Get { row, raw } => rows::get(session, row, raw).await,
        Command::Put { row, value, create } => rows::put(session, row, value, create).await,
        Command::Drop { dir, table } => maintain::drop_table(session, &dir, &table).await,
        Command::Delete(row) => rows::delete(session, row).await,
        Command::Scan(args) => rows::scan(session, args).await,
        Command::Check { dir } => maintain::check(session, &dir).await,
        Command::Backup { dir, target } => maintain::backup(session, &dir, &target).await,
        Command::Compact { dir } => maintain::compact(session, &dir).await,
        Command::Dump(args) => dump::run(session, args).await,
        Command::Load(args) => load::run(session, args).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Args::command(), "yieldstore", &mut script);
            Ok(session.out.write_all(&script)?)
        }
    }
}
