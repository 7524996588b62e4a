//! The logged form of page changes, and the one function that applies them (the Edits Only rule).
//!
//! A log record has one *section* for each page that it changes, and a section is a list of *steps*.

use yieldstore_runtime::codec::Decoder;
use yieldstore_wal::Gsn;

use super::{HEADER_LEN, PAGE_SIZE, PageId, PageKind, PageMut};

/// Applies a step that its caller defined, or returns `None` if it does not fit the page. The result
/// must depend on nothing but the two arguments.
pub type Redo = fn(&mut PageMut<'_>, &[u8]) -> Option<()>;

/// Zeroes the page. Followed by its kind.
pub(crate) const FORMAT: u8 = 1;
/// Overwrites bytes. Followed by an offset, a length and the bytes.
pub(crate) const PATCH: u8 = 2;
/// Calls [`Redo`]. Followed by a length and the argument.
pub(crate) const CUSTOM: u8 = 3;
/// Like [`PATCH`], with the length in the tag's other bits.
pub(crate) const SHORT_PATCH: u8 = 0x80;

/// The part of a record that concerns one page.
#[derive(Clone, Copy)]
pub(crate) struct Section<'a> {
    page: PageId,
    previous: Gsn,
    steps: &'a [u8],
}

impl<'a> Section<'a> {
    pub(crate) fn new(page: PageId, previous: Gsn, steps: &'a [u8]) -> Self {
        Self { page, previous, steps }
    }

    pub(crate) fn parse(record: &mut Decoder<'a>) -> Option<Self> {
        let page = PageId::unpack(record.varint()?);
        let previous = Gsn(record.varint()?);
        let len = record.u16()?;
        Some(Self { page, previous, steps: record.bytes(len.into())? })
    }

    pub(crate) fn page(&self) -> PageId {
        self.page
    }

    /// The GSN that the page had before the change.
    pub(crate) fn previous(&self) -> Gsn {
        self.previous
    }

    pub(crate) fn steps(&self) -> &'a [u8] {
        self.steps
    }
}

/// Whether the steps begin by zeroing the page, and so ignore what it held.
#[inline]
pub(crate) fn formats(steps: &[u8]) -> bool {
    steps.first() == Some(&FORMAT)
}

/// Applies the steps and stamps the page with `gsn`. It returns `None`, perhaps halfway, if a step is
/// malformed or does not fit the page.
#[inline]
pub(crate) fn apply(
    mut page: PageMut<'_>,
    id: PageId,
    steps: &[u8],
    gsn: Gsn,
    redo: Redo,
) -> Option<()> {
    let mut steps = Decoder(steps);
    while let Some(tag) = steps.u8() {
        match tag {
            FORMAT => page.format(id, PageKind(steps.u8()?)),
            PATCH | SHORT_PATCH.. => {
                let offset = usize::from(steps.u16()?);
                let len =
                    if tag == PATCH { steps.u16()?.into() } else { usize::from(tag - SHORT_PATCH) };
                (offset >= HEADER_LEN && offset + len <= PAGE_SIZE).then_some(())?;
                page.write(offset, steps.bytes(len)?);
            }
            CUSTOM => {
                let len = steps.u16()?;
                redo(&mut page, steps.bytes(len.into())?)?;
            }
            _ => return None,
        }
    }
    page.stamp(gsn);
    Some(())
}
