//! What stands in for `local_tasks` where there is no glommio.

use futures_util::future::LocalBoxFuture;

use crate::{Error, ErrorKind, Result};

pub(super) fn any_started() -> bool {
    false
}

pub(crate) fn check() -> Result<()> {
    let message =
        "local tasks need glommio, and so Linux; allow io_uring there, or use Database::spawn";
    Err(Error::new(ErrorKind::InvalidInput, message))
}

pub(crate) fn start(_: LocalBoxFuture<'static, ()>) {
    unreachable!("the check has failed");
}
