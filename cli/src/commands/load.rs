//! The `load` command. All rows go in as one transaction, and those for an empty table through a bulk load for as
//! long as they are in order.

use std::{fs, io, path::Path};

use anyhow::{Context, Result};
use futures::TryStreamExt;
use serde_json::json;
use yieldstore::{Database, MAX_KEY_LEN, Table, Transaction, ValueWriter};

use crate::{
    args::LoadArgs,
    dump_format::{Reader, Section, is_database_record},
    escape::show,
    session::{Failure, Session, bar, warn},
};

pub async fn run(session: &mut Session, args: LoadArgs) -> Result<()> {
    let (input, len): (Box<dyn io::Read>, _) = match &args.file {
        Some(path) => {
            let file = fs::File::open(path).map_err(|error| {
                Failure::BadInput(format!("cannot open {}: {error}", path.display()))
            })?;
            let len = file.metadata().ok().filter(fs::Metadata::is_file).map(|it| it.len());
            (Box::new(file), len)
        }
        None => (Box::new(io::stdin()), None),
    };
    let bar = bar(
        if len.is_some() {
            "{wide_bar} {bytes} of {total_bytes}"
        } else {
            "{spinner} read {bytes}"
        },
        len,
    );
    let mut reader = Reader::new(bar.wrap_read(input));
    let first = reader.section()?;
    if first.is_none() {
        let message = "the dump is empty, so nothing was loaded; mdb_dump -a prints only LMDB's named \
                       databases, so leave -a out for the unnamed one";
        return Err(Failure::BadInput(message.into()).into());
    }

    let had_folder = args.dir.exists();
    let is_new = fs::read_dir(&args.dir).map_or(true, |mut it| it.next().is_none());
    let db = session.write(&args.dir, true).await?;
    // Another process may have filled the folder while this one waited for the lock.
    let is_new = is_new && db.table_names().await?.is_empty();
    let mut load = Load { db: &db, args: &args, reader, created: Vec::new(), sections: 0, rows: 0 };
    let loaded = load.all(first).await;
    bar.finish_and_clear();
    if let Err(error) = loaded {
        // If the disk has failed, these drops fail too. The next open then rolls the rows back, and
        // only empty tables stay.
        for name in &load.created {
            let _ = db.drop_table(name).await;
        }
        if is_new && session.close().await.is_ok() {
            remove_files(&args.dir, had_folder).context("cannot remove the new database")?;
        }
        return Err(error.context("nothing was loaded"));
    }
    let Load { rows, sections, .. } = load;
    session.report(
        json!({ "rows": rows, "tables": sections }),
        format_args!("loaded {rows} rows into {sections} tables"),
    )
}

fn remove_files(dir: &Path, keep_folder: bool) -> io::Result<()> {
    fs::read_dir(dir)?.try_for_each(|file| fs::remove_file(file?.path()))?;
    if keep_folder { Ok(()) } else { fs::remove_dir(dir) }
}

struct Load<'a> {
    db: &'a Database,
    args: &'a LoadArgs,
    reader: Reader,
    created: Vec<String>,
    sections: u64,
    rows: u64,
}

impl Load<'_> {
    async fn all(&mut self, mut next: Option<Section>) -> Result<()> {
        let mut tx = self.db.begin();
        while let Some(section) = next {
            if !section.is_placeholder {
                let table = self.table_for(&section).await?;
                self.rows_into(&mut tx, &table, section.table.is_none()).await?;
                self.sections += 1;
            } else if self.reader.key(MAX_KEY_LEN)?.is_some() {
                return Err(self.reader.bad("a dump that says tables=0 cannot have rows"));
            }
            next = self.reader.section()?;
        }
        Ok(tx.commit().await?)
    }

    async fn table_for(&mut self, section: &Section) -> Result<Table> {
        let name = section.table.as_deref().unwrap_or(&self.args.table);
        if section.has_own_order {
            warn(format_args!(
                "the keys of table {name:?} will sort bytewise, which they did not in LMDB"
            ));
        }
        let is_new = self.db.existing_table(name).await.map_err(|it| self.at_line(it))?.is_none();
        let table = self.db.table_described_as(name, &section.description).await;
        let table = table.map_err(|error| self.at_line(error))?;
        if is_new {
            self.created.push(name.to_owned());
        }
        Ok(table)
    }

    async fn rows_into(
        &mut self,
        tx: &mut Transaction,
        table: &Table,
        is_unnamed: bool,
    ) -> Result<()> {
        let mut piece = Vec::new();
        let mut row = self.next_row(is_unnamed, &mut piece)?;
        if tx.scan(table).try_next().await?.is_none() {
            let mut loader = tx.bulk_load(table).await?;
            while let Some((key, has_ended)) = row.take_if(|(key, _)| loader.accepts(key)) {
                self.copy_value(loader.create_value(key)?, &mut piece, has_ended).await?;
                row = self.next_row(is_unnamed, &mut piece)?;
            }
            loader.finish().await?;
        }
        while let Some((key, has_ended)) = row {
            self.copy_value(tx.create_value(table, key)?, &mut piece, has_ended).await?;
            row = self.next_row(is_unnamed, &mut piece)?;
        }
        Ok(())
    }

    /// Reads a key and the first piece of its value, and says whether that is the whole value.
    fn next_row(
        &mut self,
        is_unnamed: bool,
        piece: &mut Vec<u8>,
    ) -> Result<Option<(Vec<u8>, bool)>> {
        while let Some(key) = self.reader.key(MAX_KEY_LEN)? {
            self.reader.begin_data()?;
            let has_ended = self.reader.piece(piece)?;
            if !(is_unnamed && has_ended && is_database_record(&key, piece)) {
                return Ok(Some((key, has_ended)));
            }
            if !self.args.skip_named {
                return Err(self.reader.bad(format_args!(
                    "this is LMDB's own record of its database \"{}\", and not a row; dump the named \
                     databases with mdb_dump -a, and if the unnamed one has rows too, load this dump \
                     with --skip-named",
                    show(&key)
                )));
            }
        }
        Ok(None)
    }

    async fn copy_value(
        &mut self,
        mut value: ValueWriter<'_>,
        piece: &mut Vec<u8>,
        mut has_ended: bool,
    ) -> Result<()> {
        loop {
            value.write(&piece).await.map_err(|error| self.at_line(error))?;
            if has_ended {
                break;
            }
            has_ended = self.reader.piece(piece)?;
        }
        value.finish().await?;
        self.rows += 1;
        Ok(())
    }

    fn at_line(&self, error: yieldstore::Error) -> anyhow::Error {
        use yieldstore::ErrorKind::{InvalidInput, TypeMismatch, ValueTooLarge};
        if matches!(error.kind(), InvalidInput | TypeMismatch | ValueTooLarge) {
            self.reader.bad(error)
        } else {
            error.into()
        }
    }
}
