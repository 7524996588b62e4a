//! Typed tables have the calls that tables of bytes have.

use futures::TryStreamExt;
use yieldstore::ErrorKind;

use crate::support::*;

#[test]
fn a_typed_table_is_loaded_walked_and_thinned() {
    run(async {
        let (_folder, db, _) = fresh().await?;
        let table = db.typed_table::<(String, i32), u32>("typed").await?;
        let key = |number: i32| ("u".repeat(if number < 50 { 1 } else { 3000 }), number);
        let mut tx = db.begin();
        let mut loader = table.bulk_load(&mut tx).await?;
        for number in -10..100 {
            loader.push(&key(number), &0).await?;
        }
        fails(loader.push(&key(0), &0).await, ErrorKind::InvalidInput);
        assert_eq!(loader.finish().await?, 110);
        table.put_many(&mut tx, &[(key(100), 1), (key(-11), 1)]).await?;
        assert_eq!(table.delete_many(&mut tx, &[key(1), key(500)]).await?, 1);
        assert_eq!(table.pop_first(&mut tx).await?, Some((key(-11), 1)));
        assert_eq!(table.pop_last(&mut tx).await?, Some((key(100), 1)));
        assert_eq!(table.retain(&mut tx, key(0).., |key, _| key.1 % 10 == 0).await?, 89);

        let mut cursor = table.cursor(&mut tx);
        assert_eq!(cursor.seek(&key(41)).await?, Some((key(50), 0)));
        assert!(cursor.delete().await?);
        cursor.put(&key(45), &7).await?;
        assert_eq!(cursor.previous().await?, Some((key(45), 7)));
        assert_eq!(table.update(&mut tx, &key(45), |old| old.map(|it| it + 1)).await?, Some(7));
        assert_eq!(table.count(&tx, key(40)..key(70)).await?, 3);
        tx.commit().await?;

        let keys =
            table.owned_range(db.begin(), key(40)..)?.keys().map_ok(|key| key.1).try_collect();
        let keys: Vec<_> = tokio::spawn(keys).await.unwrap()?;
        assert_eq!(keys, [40, 45, 60, 70, 80, 90]);
        assert_eq!(table.get(&db.begin(), &key(45)).await?, Some(8));
        finish(db).await
    });
}

#[test]
fn a_row_that_cannot_be_decoded_is_an_error_and_stays() {
    run(async {
        let (_folder, db, _) = fresh().await?;
        let mut tx = db.begin();
        db.typed_table_as::<u8, String>("typed", "u8 -> V")
            .await?
            .put(&mut tx, &1, &"text".into())
            .await?;
        let table = db.typed_table_as::<u8, u32>("typed", "u8 -> V").await?;
        fails(table.pop_first(&mut tx).await, ErrorKind::TypeMismatch);
        fails(table.update(&mut tx, &1, |_| None).await, ErrorKind::TypeMismatch);
        fails(table.retain(&mut tx, .., |_, _| false).await, ErrorKind::TypeMismatch);
        assert_eq!(table.count(&tx, ..).await?, 1);
        tx.commit().await?;
        finish(db).await
    });
}
