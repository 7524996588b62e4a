//! The `yieldstore` command.

mod args;
mod commands;
mod dump_format;
mod escape;
mod session;
mod spelling;

use std::{
    io::{self, Write},
    process::ExitCode,
};

use futures::executor::block_on;
use yieldstore::ErrorKind;

use crate::{
    args::Args,
    session::{Failure, Session},
};

fn main() -> ExitCode {
    let args = Args::parse_checked();
    let mut session = Session::new(&args);
    let outcome = block_on(commands::run(&mut session, args.command));
    let Err(error) = outcome.and(block_on(session.end())) else { return ExitCode::SUCCESS };
    // A broken pipe means that a reader such as `head` has all that it wants, which is no failure.
    if error
        .downcast_ref()
        .is_some_and(|error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe)
    {
        return ExitCode::SUCCESS;
    }
    let _ = writeln!(io::stderr(), "error: {error:#}");
    ExitCode::from(status(&error))
}

/// The exit status for an error. `docs/tool.md` lists them.
fn status(error: &anyhow::Error) -> u8 {
    match (error.downcast_ref::<Failure>(), error.downcast_ref().map(yieldstore::Error::kind)) {
        (Some(Failure::Missing(_)), _) | (_, Some(ErrorKind::NotFound)) => 1,
        (Some(Failure::BadInput(_)), _)
        | (
            _,
            Some(
                ErrorKind::InvalidInput
                | ErrorKind::KeyTooLarge
                | ErrorKind::ValueTooLarge
                | ErrorKind::NotADatabase
                | ErrorKind::AlreadyExists
                | ErrorKind::TypeMismatch,
            ),
        ) => 2,
        (Some(Failure::Damaged(_)), _) | (_, Some(ErrorKind::Corruption)) => 3,
        (Some(Failure::Locked(_)), _) | (_, Some(ErrorKind::Locked)) => 4,
        _ => 5,
    }
}
