//! What can be learnt about a key's Rust types beyond what serde tells.
//!
//! A typed table does not require `Ord` of its keys, so it cannot ask how they sort. It assumes the
//! order that `#[derive(Ord)]` gives, and finds the exceptions by the names, sizes and discriminants
//! of the types. If a compiler ever spells a name differently, the shape in the table's description
//! no longer matches, so the open fails and no key is misread.

use std::{
    any::type_name,
    hash::{Hash, Hasher},
    mem::{discriminant, needs_drop},
};

/// Standard wrappers that serialize and sort as their content does.
const TRANSPARENT: [&str; 8] =
    ["Box", "Rc", "Arc", "Cow", "Cell", "RefCell", "Wrapping", "Saturating"];

/// Crates whose types sort as the strings that they serialize to, though they are no mere `String`.
const SORTED_AS_TEXT: [&str; 6] =
    ["url::", "ulid::", "uuid::", "arrayvec::", "heapless::", "tinystr::"];

/// Crates whose types serialize in parts that do not sort as the whole does.
const UNSORTED: [&str; 3] = ["num_bigint::", "num_rational::", "unicase::"];

/// A type's name, without the references and wrappers around it.
#[derive(Clone, Copy)]
pub(super) struct TypeName {
    /// It may end in the closing brackets of those wrappers.
    inner: &'static str,
    /// Whether an odd number of the wrappers are `Reverse`.
    pub(super) is_reversed: bool,
}

impl TypeName {
    pub(super) fn of<T: ?Sized>() -> Self {
        Self::unwrap(type_name::<T>())
    }

    /// The name of the `T` in an `Option<T>`.
    pub(super) fn inside_option<O>() -> Self {
        let name = type_name::<O>();
        match split_standard(name) {
            Some(("Option", content)) => Self::unwrap(content),
            _ => Self { inner: name, is_reversed: false },
        }
    }

    fn unwrap(mut name: &'static str) -> Self {
        let mut is_reversed = false;
        loop {
            name = name.trim_start_matches('&').trim_start_matches("mut ");
            name = name.trim_start_matches("'_, ");
            name = match split_standard(name) {
                Some(("Reverse", content)) => {
                    is_reversed = !is_reversed;
                    content
                }
                Some((wrapper, content)) if TRANSPARENT.contains(&wrapper) => content,
                _ => return Self { inner: name, is_reversed },
            };
        }
    }

    /// The path of the type itself, without its parameters.
    pub(super) fn path(self) -> &'static str {
        self.inner.split(['<', '>', ',']).next().unwrap_or(self.inner)
    }

    pub(super) fn is_file_path(self) -> bool {
        self.inner.starts_with("std::path::Path") || self.inner.starts_with("camino::Utf8Path")
    }

    /// Whether it is the `time` crate's instant, which serializes its local time and then its offset.
    pub(super) fn is_offset_date_time(self) -> bool {
        self.inner.starts_with("time::") && self.path().ends_with("::OffsetDateTime")
    }

    pub(super) fn is_known_unsorted(self) -> bool {
        UNSORTED.iter().any(|name| self.inner.starts_with(name))
    }

    /// Whether it is a collection that does not iterate in the order of its elements.
    pub(super) fn is_unordered_collection(self) -> bool {
        ["HashSet", "BinaryHeap", "IndexSet"].iter().any(|name| self.path().ends_with(name))
    }
}

/// Splits `core::cmp::Reverse<u8>` into `Reverse` and `u8>`, if the type is of the standard library.
fn split_standard(name: &'static str) -> Option<(&'static str, &'static str)> {
    let rest = ["core::", "alloc::", "std::"].iter().find_map(|root| name.strip_prefix(root))?;
    let (path, content) = rest.split_once('<')?;
    Some((path.rsplit(':').next()?, content))
}

/// A type that is being read.
#[derive(Clone, Copy)]
pub(super) struct TypeFacts {
    pub(super) name: TypeName,
    /// Whether it owns memory and is no larger than a `String`, as wrappers of strings are.
    could_be_string: bool,
}

impl TypeFacts {
    pub(super) fn of<T>() -> Self {
        let could_be_string = needs_drop::<T>() && size_of::<T>() <= size_of::<String>();
        Self { name: TypeName::of::<T>(), could_be_string }
    }

    pub(super) fn inside_option<O>() -> Self {
        Self { name: TypeName::inside_option::<O>(), ..Self::of::<O>() }
    }

    /// Whether a value that is read from a string sorts as that string. One that parses it into
    /// numbers, as a version does, is taken not to.
    pub(super) fn sorts_as_text(self) -> bool {
        let is_listed = || SORTED_AS_TEXT.iter().any(|name| self.name.inner.starts_with(name));
        self.could_be_string && !self.name.is_file_path() || is_listed()
    }
}

/// Whether `#[derive(Deserialize)]` wrote the visitor `V`. Such a visitor also takes a newtype's
/// content as a sequence of one, which shows the content's type.
pub(super) fn is_derived_visitor<V>() -> bool {
    type_name::<V>().contains("::__Visitor")
}

/// The discriminant of an enum, by which `#[derive(Ord)]` sorts. It is 0 for any other type.
pub(super) fn discriminant_of<T>(value: &T) -> i128 {
    let mut catcher = IntegerCatcher(0);
    discriminant(value).hash(&mut catcher);
    catcher.0
}

/// Keeps the integer that is hashed, which is the only safe way to read a `Discriminant`.
struct IntegerCatcher(i128);

macro_rules! catch {
    ($($method:ident($type:ty)),*) => {$(
        fn $method(&mut self, value: $type) {
            self.0 = value as i128;
        }
    )*};
}

impl Hasher for IntegerCatcher {
    catch!(write_u8(u8), write_u16(u16), write_u32(u32), write_u64(u64), write_u128(u128));
    catch!(write_i8(i8), write_i16(i16), write_i32(i32), write_i64(i64), write_i128(i128));
    catch!(write_usize(usize), write_isize(isize));

    fn write(&mut self, _: &[u8]) {}

    fn finish(&self) -> u64 {
        0
    }
}
