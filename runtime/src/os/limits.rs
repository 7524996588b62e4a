//! What the process may use, from which the default cache and workers follow.

use std::{
    fs,
    path::Path,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use rustix::process::{Resource, getrlimit};

use super::system;

/// The locked memory that the rings of one worker need.
pub(super) const MEMLOCK_PER_WORKER: u64 = 512 << 10;
/// The most memory that a worker's buffers take.
const MEMORY_PER_WORKER: u64 = 8 << 20;
/// The descriptors of a worker's doorbell and ring, and those that glommio adds.
const OWN_DESCRIPTORS: u64 = 2;
const GLOMMIO_DESCRIPTORS: u64 = if cfg!(linux) { 10 } else { 0 };
/// The workers of a process keep to this part of its descriptors and of its memory, and so does a
/// default cache. The rest is for the databases' files and for the application.
const SHARE_DIVISOR: u64 = 4;

/// The descriptors that all running workers hold.
static DESCRIPTORS_HELD: AtomicU64 = AtomicU64::new(0);
/// The number of [`FileLease`]s.
static FILES_REOPENED: AtomicU64 = AtomicU64::new(0);

/// The number of cores that this process may use, by its affinity and its cgroup's quota.
pub fn available_cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// The most memory that a cache should take by default, if the process's cgroup limits it.
pub fn memory_for_cache() -> Option<u64> {
    cgroup_memory(Path::new("/")).map(|limit| limit / SHARE_DIVISOR)
}

/// One worker for each core, as far as the limits on descriptors, locked memory and memory allow.
pub fn default_workers() -> usize {
    let limits = Limits {
        descriptors: getrlimit(Resource::Nofile).current,
        memlock: getrlimit(Resource::Memlock).current.filter(|_| system::is_memlock_limited()),
        memory: cgroup_memory(Path::new("/")),
    };
    limits.workers_on(available_cores())
}

/// Each is `None` if there is no limit.
#[derive(Default)]
struct Limits {
    descriptors: Option<u64>,
    memlock: Option<u64>,
    memory: Option<u64>,
}

impl Limits {
    fn workers_on(&self, cores: usize) -> usize {
        let per_worker = OWN_DESCRIPTORS + GLOMMIO_DESCRIPTORS;
        let bounds = [
            self.descriptors.map(|limit| limit / SHARE_DIVISOR / per_worker),
            // If not even one worker can have rings, all use blocking I/O, which locks no memory.
            self.memlock.map(|limit| limit / MEMLOCK_PER_WORKER).filter(|&workers| workers > 0),
            self.memory.map(|limit| limit / SHARE_DIVISOR / MEMORY_PER_WORKER),
        ];
        bounds.into_iter().flatten().fold(cores as u64, u64::min).max(1) as usize
    }
}

/// The lowest memory limit of the process's cgroup and of those above it, in either version of
/// cgroups. `root` is the root of the file system.
fn cgroup_memory(root: &Path) -> Option<u64> {
    let groups = fs::read_to_string(root.join("proc/self/cgroup")).ok()?;
    let mut limits = Vec::new();
    for (controllers, group) in
        groups.lines().filter_map(|it| it.split_once(':')?.1.split_once(':'))
    {
        let (mount, files): (_, &[_]) = match controllers {
            "" => ("sys/fs/cgroup", &["memory.max", "memory.high"]),
            _ if controllers.split(',').any(|name| name == "memory") => {
                ("sys/fs/cgroup/memory", &["memory.limit_in_bytes"])
            }
            _ => continue,
        };
        // A container may have its own group mounted at the top, where the last ancestor finds it.
        for group in Path::new(group.trim_start_matches('/')).ancestors() {
            let read = |file| fs::read_to_string(root.join(mount).join(group).join(file)).ok();
            limits.extend(files.iter().filter_map(|file| read(file)?.trim().parse::<u64>().ok()));
        }
    }
    limits.into_iter().min()
}

/// One worker's part of the descriptors that workers may hold.
pub(super) struct WorkerLease {
    has_glommio: bool,
}

impl WorkerLease {
    /// The leases for a set of workers. If glommio's descriptors would exceed the workers' share,
    /// the whole set does without glommio, and waits for its rings in `poll` alone.
    pub(super) fn for_workers(workers: usize) -> Vec<Self> {
        let has_glommio = has_descriptors_for(workers);
        let lease = |_| {
            let lease = Self { has_glommio };
            DESCRIPTORS_HELD.fetch_add(lease.descriptors(), Relaxed);
            lease
        };
        (0..workers).map(lease).collect()
    }

    #[cfg(linux)]
    pub(super) fn has_glommio(&self) -> bool {
        self.has_glommio
    }

    fn descriptors(&self) -> u64 {
        OWN_DESCRIPTORS + if self.has_glommio { GLOMMIO_DESCRIPTORS } else { 0 }
    }
}

impl Drop for WorkerLease {
    fn drop(&mut self) {
        DESCRIPTORS_HELD.fetch_sub(self.descriptors(), Relaxed);
    }
}

/// Whether this many more workers stay within the workers' share of the descriptors.
pub(crate) fn has_descriptors_for(workers: usize) -> bool {
    let wanted = workers as u64 * (OWN_DESCRIPTORS + GLOMMIO_DESCRIPTORS);
    let limit = getrlimit(Resource::Nofile).current;
    limit.is_none_or(|limit| DESCRIPTORS_HELD.load(Relaxed) + wanted <= limit / SHARE_DIVISOR)
}

/// Allows a writer a descriptor of its own for a file that is open already.
pub(crate) struct FileLease(());

impl FileLease {
    /// Such descriptors keep to half as many as the workers may hold.
    pub(crate) fn take() -> Option<Self> {
        let most = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / SHARE_DIVISOR / 2;
        let one_more = |held: u64| (held < most).then_some(held + 1);
        FILES_REOPENED.fetch_update(Relaxed, Relaxed, one_more).ok().map(|_| Self(()))
    }
}

impl Drop for FileLease {
    fn drop(&mut self) {
        FILES_REOPENED.fetch_sub(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[cfg(linux)]
    fn the_default_workers_keep_within_each_limit() {
        let workers = |limits: Limits| limits.workers_on(192);
        assert_eq!(workers(Limits::default()), 192);
        assert_eq!(workers(Limits { descriptors: Some(1024), ..Limits::default() }), 21);
        assert_eq!(workers(Limits { descriptors: Some(20), ..Limits::default() }), 1);
        assert_eq!(workers(Limits { memlock: Some(8 << 20), ..Limits::default() }), 16);
        assert_eq!(workers(Limits { memlock: Some(64 << 10), ..Limits::default() }), 192);
        assert_eq!(workers(Limits { memory: Some(128 << 20), ..Limits::default() }), 4);
    }

    #[test]
    fn the_memory_limit_is_the_lowest_on_the_way_up_in_either_version() {
        let limit = |groups: &str, files: &[(&str, &str)]| {
            let root = tempfile::tempdir().unwrap();
            let files = files.iter().map(|&(path, text)| (format!("sys/fs/cgroup/{path}"), text));
            for (path, text) in files.chain([("proc/self/cgroup".into(), groups)]) {
                fs::create_dir_all(root.path().join(&path).parent().unwrap()).unwrap();
                fs::write(root.path().join(path), format!("{text}\n")).unwrap();
            }
            cgroup_memory(root.path())
        };
        assert_eq!(limit("0::/a/b", &[("a/b/memory.max", "max")]), None);
        assert_eq!(limit("0::/a/b", &[("a/b/memory.max", "9"), ("a/memory.high", "7")]), Some(7));
        assert_eq!(limit("0::/", &[("memory.max", "5"), ("other/memory.max", "1")]), Some(5));
        let container = [("memory/memory.limit_in_bytes", "3")];
        assert_eq!(limit("5:cpu:/x\n4:memory:/docker/id\n0::/", &container), Some(3));
    }
}
