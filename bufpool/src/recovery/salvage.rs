//! Redo for a salvage: it applies whatever can still be applied, and says what could not.
//!
//! Stopping at the first damage would lose all later commits. It would not even give a consistent
//! state, since many pages on disk are newer than that. So this goes on, and decides for each record.
//! A page that has missed a change is *stale*, and takes no later one. A record that changes a stale
//! node is left out for its other nodes too, since half a split would hide rows that were safe.

use std::collections::BTreeSet;

use yieldstore_runtime::{Poison, Result, WarningKind, codec::Decoder};
use yieldstore_wal::{Dependencies, Gsn, Replay};

use super::{replay::report, torn_pages};
use crate::{
    attempt::Attempt,
    cache::PageCache,
    files::Files,
    page::{
        Page, PageId, Redo, Space,
        steps::{self, Section},
    },
    read::{self, WaitOut},
    space::is_bitmap,
};

/// How a page stands to one of its logged changes.
#[derive(Clone, Copy, Eq, PartialEq)]
enum Standing {
    Ready,
    /// It has the change already.
    Ahead,
    /// It lacks an earlier change.
    Stale,
    Unreadable,
}

/// Replays a log that may be damaged, one record at a time.
pub(crate) struct Salvager<'a> {
    cache: &'a PageCache,
    files: &'a Files,
    waiter: &'a dyn WaitOut,
    poison: &'a Poison,
    redo: Redo,
    /// The pages that lack a logged change.
    doubtful: BTreeSet<PageId>,
    /// The GSNs that were found on pages of the disk.
    on_disk: Dependencies,
    scratch: Box<Page>,
}

impl<'a> Salvager<'a> {
    pub(crate) fn new(
        cache: &'a PageCache,
        files: &'a Files,
        waiter: &'a dyn WaitOut,
        poison: &'a Poison,
        redo: Redo,
    ) -> Self {
        Self {
            cache,
            files,
            waiter,
            poison,
            redo,
            doubtful: BTreeSet::new(),
            on_disk: Dependencies::default(),
            scratch: Box::new(Page::zeroed()),
        }
    }

    pub(crate) async fn run(mut self) -> Result<()> {
        let files = self.files;
        let doubt = |finding: String| files.folder().warn(WarningKind::Damage, finding);
        if let Err(error) = torn_pages::repair(files, &mut self.on_disk).await {
            doubt(format!("torn pages may be left unrepaired ({})", error.cause()));
        }
        let checkpoint = files.checkpoint_at_open();
        let cut = (checkpoint.sequence() > 0).then(|| checkpoint.cut());
        let mut replay = Replay::salvage(files.log(), cut).await?;
        while let Some((gsn, record)) = replay.next().await? {
            let mut record = Decoder(record);
            let sections: Vec<_> = std::iter::from_fn(|| Section::parse(&mut record)).collect();
            self.apply_record(gsn, &sections).await?;
        }

        // Without a checkpoint the replay begins among recycled batches, whose absence means nothing.
        if cut.is_some() {
            replay.losses().iter().for_each(|&loss| report(files, loss));
            if let Some(lost) = self.on_disk.iter().find(|&gsn| !replay.has_kept(gsn)) {
                doubt(format!(
                    "the log has lost record {lost}, which a page holds, so recent commits may be missing or incomplete"
                ));
            }
        }
        if let Some(&first) = self.doubtful.first() {
            let example = self.cache.damaged(first, "is one");
            doubt(format!(
                "{} pages could not take their changes from the log, so their rows may be missing or out of date ({})",
                self.doubtful.len(),
                example.cause()
            ));
        }
        Ok(())
    }

    async fn apply_record(&mut self, gsn: Gsn, sections: &[Section<'_>]) -> Result<()> {
        let mut standings = Vec::new();
        for &section in sections {
            standings.push((section, self.standing(gsn, section).await));
        }
        let has_node = |wanted| {
            standings
                .iter()
                .any(|&(section, standing)| standing == wanted && holds_rows(section.page()))
        };
        // If part of the record is on disk already, the rest can only help.
        let is_left_out = has_node(Standing::Stale) && !has_node(Standing::Ahead);
        for (section, standing) in standings {
            let id = section.page();
            let applies = match standing {
                Standing::Ahead => continue,
                Standing::Ready => !(is_left_out && holds_rows(id)),
                // The changes of other pages only overwrite bytes, so they need no earlier ones.
                Standing::Stale => !holds_rows(id),
                Standing::Unreadable => false,
            };
            if !(applies && self.apply_section(gsn, section).await?) {
                self.doubtful.insert(id);
            } else if steps::formats(section.steps()) {
                self.doubtful.remove(&id);
            }
        }
        Ok(())
    }

    async fn standing(&mut self, gsn: Gsn, section: Section<'_>) -> Standing {
        let read_gsn = || Ok(self.cache.optimistic(section.page())?.share()?.gsn());
        match read::run(self.waiter, read_gsn).await {
            Ok(current) if current >= gsn => {
                self.on_disk.add(current);
                Standing::Ahead
            }
            _ if steps::formats(section.steps()) && section.page().number() > 0 => Standing::Ready,
            Ok(current) if current == section.previous() => Standing::Ready,
            Ok(_) => Standing::Stale,
            Err(_) => Standing::Unreadable,
        }
    }

    /// Says whether the page accepted the steps. They are tried on a copy, since they can fail halfway.
    async fn apply_section(&mut self, gsn: Gsn, section: Section<'_>) -> Result<bool> {
        let Self { cache, waiter, poison, redo, ref mut scratch, .. } = *self;
        let unclean = cache.unclean();
        poison.until(unclean.batch_written(), || !unclean.is_over_limit()).await?;
        let id = section.page();
        let apply = || -> Attempt<bool> {
            let mut page = if steps::formats(section.steps()) {
                cache.create(id, false)?
            } else {
                cache.optimistic(id)?.upgrade()?
            };
            scratch.private().copy_from(&page);
            if steps::apply(scratch.private(), id, section.steps(), gsn, redo).is_none() {
                return Ok(false);
            }
            cache.mark_dirty(&mut page);
            let mut page = page.page_mut();
            page.copy_from(scratch);
            page.stamp(gsn);
            Ok(true)
        };
        read::run(waiter, apply).await
    }
}

/// Whether the page is a node or part of a large value.
fn holds_rows(id: PageId) -> bool {
    id.space() == Space::Data && !is_bitmap(id)
}
