//! Values as the readers and writers of `futures` and of tokio.

use std::io::{self, SeekFrom};

use yieldstore::{Error, ErrorKind, ValueReader};

use crate::support::*;

#[test]
fn a_value_goes_through_the_traits_of_futures() {
    use futures::{AsyncReadExt, AsyncSeekExt, AsyncWriteExt};
    run(async {
        let (_folder, db, table) = fresh().await?;
        for len in [0, 100, 3_000_001] {
            let (value, mut tx) = (noise(1, len), db.begin());
            let mut dropped = tx.create_value(&table, "dropped")?.into_async_write();
            dropped.write_all(&value).await.and(dropped.flush().await).unwrap();
            drop(dropped);
            let mut writer = tx.create_value(&table, "k")?.into_async_write();
            futures::io::copy(&value[..], &mut writer).await.unwrap();
            writer.close().await.and(writer.close().await).unwrap();
            assert_eq!(
                writer.write(b"late").await.unwrap_err().kind(),
                io::ErrorKind::InvalidInput
            );
            drop(writer);
            holds(&tx, &table, [("k", &value)]).await?;

            let mut reader = tx.open_value(&table, "k").await?.unwrap();
            for (target, from) in
                [(SeekFrom::Current(0), 0), (SeekFrom::End(-(len as i64) / 3), len - len / 3)]
            {
                let mut read = Vec::new();
                assert_eq!(reader.seek(target).await.unwrap(), from as u64);
                reader.read_to_end(&mut read).await.unwrap();
                assert!(read == value[from..]);
            }
            reader.seek(SeekFrom::Start(u64::MAX)).await.unwrap();
            assert_eq!(reader.read(&mut [0]).await.unwrap(), 0);
            assert!(reader.seek(SeekFrom::End(-4_000_000)).await.is_err());
            tx.commit().await?;
        }
        finish(db).await
    });
}

#[test]
fn an_owned_value_goes_through_the_traits_of_tokio_while_its_row_changes() {
    use tokio::io::{AsyncReadExt, AsyncSeekExt, AsyncWriteExt};
    run(async {
        let (_folder, db, table) = fresh().await?;
        let (value, mut tx) = (noise(2, 2_000_000), db.begin());
        let mut writer = tx.create_value(&table, "k")?.into_async_write();
        tokio::io::copy(&mut &value[..], &mut writer).await.unwrap();
        writer.shutdown().await.unwrap();
        drop(writer);
        tx.commit().await?;

        let mut reader = ValueReader::owning(db.begin(), &table, "k").await?.unwrap();
        store(&db, &table, &[("k", "replaced")]).await?;
        db.compact().await?;
        let read = tokio::spawn(async move {
            let mut read = Vec::new();
            reader.seek(SeekFrom::Start(7)).await.unwrap();
            reader.read_to_end(&mut read).await.map(|_| (read, reader)).unwrap()
        });
        let (read, mut reader) = read.await.unwrap();
        assert!(read == value[7..]);

        finish(db).await?;
        reader.rewind().await.unwrap();
        let error = reader.read_u8().await.unwrap_err();
        assert_eq!(error.downcast::<Error>().unwrap().kind(), ErrorKind::Closed);
        Ok(())
    });
}
