//! Which NUMA nodes can hold memory.

use std::{fs, io};

use super::Mapping;
use crate::{Error, ErrorKind, Result, test_hooks};

const NODES: &str = "/sys/devices/system/node";

/// Checks that this process may keep `bytes` on `node`. Memory that is bound to a node cannot spill
/// over, so asking for more than it has would end in the process being killed.
pub fn check_node(node: usize, bytes: usize) -> Result<()> {
    Mapping::<u8>::zeroed(1)?.bind(0, node)?;
    match node_bytes(node) {
        Some(total) if bytes as u64 > total && !test_hooks::is_simulated() => Err(Error::new(
            ErrorKind::InvalidInput,
            format!("NUMA node {node} has only {} MiB; ask for less far memory", total >> 20),
        )),
        _ => Ok(()),
    }
}

/// Explains why the kernel refused to bind memory to `node`. If that is the only node, all memory
/// lies there anyway, and the refusal is no error.
pub(super) fn binding_refused(node: usize, cause: io::Error) -> Result<()> {
    // A kernel without NUMA has no such list, and all its memory is on node 0.
    let listed = fs::read_to_string(format!("{NODES}/has_memory"));
    let nodes = listed.as_deref().map_or("0", str::trim);
    if nodes == node.to_string() && (listed.is_ok() || cause.raw_os_error() == Some(libc::ENOSYS)) {
        return Ok(());
    }
    if cause.raw_os_error() == Some(libc::EPERM) {
        let fix = "allow the mbind system call, in Docker with --cap-add SYS_NICE";
        return Err(Error::resource(format_args!("bind memory to NUMA node {node}"), fix, cause));
    }
    let message = format!(
        "NUMA node {node} does not exist, has no memory, or is outside this process's cpuset; \
         choose one of the nodes with memory: {nodes}"
    );
    Err(Error::new(ErrorKind::InvalidInput, message))
}

fn node_bytes(node: usize) -> Option<u64> {
    let info = fs::read_to_string(format!("{NODES}/node{node}/meminfo")).ok()?;
    let kibibytes = info.split_once("MemTotal:")?.1.split_whitespace().next()?;
    Some(kibibytes.parse::<u64>().ok()? << 10)
}
