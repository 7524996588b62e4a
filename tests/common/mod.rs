//! What the integration tests share.

use rand::{SeedableRng, rngs::SmallRng};
use yieldstore::Options;

/// The smallest cache, and a log that makes checkpoints frequent.
pub fn small() -> Options {
    Options::new().cache_size(8 << 20).log_size(8 << 20).workers(2)
}

/// A generator seeded from `YIELDSTORE_SEED`, or else at random. It prints the seed.
pub fn seeded() -> SmallRng {
    let seed = match std::env::var("YIELDSTORE_SEED") {
        Ok(seed) => seed.parse().expect("YIELDSTORE_SEED is a number"),
        Err(_) => rand::random(),
    };
    println!("YIELDSTORE_SEED={seed}");
    SmallRng::seed_from_u64(seed)
}

/// A folder that is removed when dropped. It lies under `target`, since `/tmp` is often in memory.
pub fn folder() -> tempfile::TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).expect("the target folder is writable")
}

/// Whether the engine has been built as for a Unix other than Linux.
pub const IS_PORTABLE: bool =
    option_env!("YIELDSTORE_PORTABLE").is_some() || !cfg!(target_os = "linux");
