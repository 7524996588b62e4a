//! The three ways to hold a page. None of them is `Send`, so none crosses an await in a task.
#![allow(unsafe_code)]

use std::{marker::PhantomData, ops::Deref};

use yieldstore_runtime::local;

use super::{
    PageCache,
    latch::Version,
    table::{Entry, EntryIndex},
};
use crate::{
    attempt::{Attempt, Stall},
    page::{PAGE_SIZE, Page, PageId, PageMut},
};

type NotSend = PhantomData<*const ()>;

/// A page that may be changing. What is read from it counts only after [`validate`](Self::validate).
#[derive(Clone, Copy)]
pub struct Optimistic<'a> {
    entry: &'a Entry,
    page: &'a Page,
    version: Version,
    not_send: NotSend,
}

/// An [`Optimistic`] guard that can be kept across an await.
#[derive(Clone, Copy)]
pub struct Bookmark {
    pub(super) entry: EntryIndex,
    pub(super) version: Version,
}

/// A page that nobody can change.
pub struct Shared<'a> {
    entry: &'a Entry,
    page: &'a Page,
    not_send: NotSend,
}

/// A page that only the holder can change, by handing it to an [`Edit`](crate::Edit).
pub struct Exclusive<'a> {
    entry: &'a Entry,
    page: &'a Page,
    /// Set while the frame holds no valid contents. Dropping the guard then takes the page out of
    /// this cache, so that nobody else ever sees it.
    blank_in: Option<&'a PageCache>,
    not_send: NotSend,
}

impl<'a> Optimistic<'a> {
    /// `page` is the frame that `entry` named after `version` was read.
    #[inline(always)]
    pub(super) fn new(entry: &'a Entry, page: &'a Page, version: Version) -> Self {
        Self { entry, page, version, not_send: PhantomData }
    }

    /// The page, for as long as the pool lives.
    #[inline(always)]
    pub fn page(&self) -> &'a Page {
        self.page
    }

    /// Confirms that the page has not changed since the guard was taken.
    #[inline(always)]
    pub fn validate(&self) -> Attempt<()> {
        if self.entry.latch().validate(self.version) { Ok(()) } else { Err(Stall::Retry) }
    }

    #[inline]
    pub(super) fn bookmark(&self, cache: &PageCache) -> Bookmark {
        Bookmark { entry: cache.table().index_of(self.entry), version: self.version }
    }

    /// Keeps writers out of the page if the attempts before this one have kept failing, so that a page
    /// which changes all the time cannot starve its readers.
    #[inline]
    pub fn share_if_starved(self) -> Attempt<Option<Shared<'a>>> {
        if local::take_starved() { self.share().map(Some) } else { Ok(None) }
    }

    /// Latches the page exclusively if it has not changed.
    #[inline]
    pub fn upgrade(self) -> Attempt<Exclusive<'a>> {
        if self.entry.latch().try_upgrade(self.version) {
            Ok(Exclusive::new(self.entry, self.page))
        } else {
            Err(Stall::Retry)
        }
    }

    /// Latches the page against writers if it has not changed.
    #[inline]
    pub fn share(self) -> Attempt<Shared<'a>> {
        if self.entry.latch().try_share(self.version) {
            Ok(Shared { entry: self.entry, page: self.page, not_send: PhantomData })
        } else {
            Err(Stall::Retry)
        }
    }
}

impl Shared<'_> {
    /// The page as plain bytes.
    #[inline]
    pub fn bytes(&self) -> &[u8; PAGE_SIZE] {
        // SAFETY: Stores need the exclusive latch (Atomic Access), which this guard keeps out.
        unsafe { self.page.bytes() }
    }
}

impl<'a> Exclusive<'a> {
    /// Takes over the exclusive latch of `entry`, whose frame is `page`.
    #[inline]
    fn new(entry: &'a Entry, page: &'a Page) -> Self {
        Self { entry, page, blank_in: None, not_send: PhantomData }
    }

    /// The same for a frame that holds no valid contents.
    pub(super) fn blank(entry: &'a Entry, page: &'a Page, cache: &'a PageCache) -> Self {
        Self { entry, page, blank_in: Some(cache), not_send: PhantomData }
    }

    #[inline]
    pub(super) fn entry(&self) -> &'a Entry {
        self.entry
    }

    /// Whether the frame holds no valid contents yet.
    pub(crate) fn is_blank(&self) -> bool {
        self.blank_in.is_some()
    }

    /// Declares the contents valid, so that the page stays in the cache.
    #[inline]
    pub(super) fn keep(&mut self) {
        self.blank_in = None;
    }

    /// The page's id.
    #[inline]
    pub fn id(&self) -> PageId {
        self.entry.page().expect("a latched entry keeps its page")
    }

    /// The page as plain bytes.
    #[inline]
    pub fn bytes(&self) -> &[u8; PAGE_SIZE] {
        // SAFETY: Only this guard can store to the page (Atomic Access), and for that it must be borrowed
        // mutably.
        unsafe { self.page.bytes() }
    }

    /// Write access, for an edit or for redo (the Edits Only rule). A blank page is kept from here on.
    #[inline]
    pub(crate) fn page_mut(&mut self) -> PageMut<'_> {
        self.keep();
        PageMut::latched(self.page)
    }
}

impl Drop for Shared<'_> {
    #[inline]
    fn drop(&mut self) {
        self.entry.latch().unshare();
    }
}

impl Drop for Exclusive<'_> {
    #[inline]
    fn drop(&mut self) {
        match self.blank_in {
            None => self.entry.latch().unlock(),
            Some(cache) => cache.discard(self.entry),
        }
    }
}

macro_rules! deref_to_page {
    ($($guard:ident),*) => {$(
        impl Deref for $guard<'_> {
            type Target = Page;

            #[inline(always)]
            fn deref(&self) -> &Page {
                self.page
            }
        }
    )*};
}

deref_to_page!(Optimistic, Shared, Exclusive);
