//! Choosing a codec, and tables whose rows came as bytes.

use yieldstore::{Codec, CodecError, Postcard, SelfDescribing};

use super::{
    values::{Order, order},
    *,
};

struct Json<const VERSION: u8>;

impl<const VERSION: u8> Codec for Json<VERSION> {
    const NAME: &str = ["json", "json 2", "postcard", "two\nlines"][VERSION as usize];

    fn encode<V: Serialize>(value: &V) -> Result<Vec<u8>, CodecError> {
        Ok(serde_json::to_vec(value)?)
    }

    fn decode<V: Serialize + DeserializeOwned>(bytes: &[u8]) -> Result<V, CodecError> {
        Ok(serde_json::from_slice(bytes)?)
    }
}

async fn bytes_of<K, V>(tx: &yieldstore::Transaction, table: &TypedTable<K, V>) -> Result<String> {
    listing(tx.scan(table.untyped())).await
}

#[test]
fn a_codec_is_recorded_through_a_rename_and_a_backup_and_held_to_its_values() {
    type Row = Option<Option<u8>>;
    run(async {
        let ((_folder, db, _), target) = (fresh().await?, common::folder());
        let (table, mut tx) =
            (db.typed_table_with::<u8, Row, Json<0>>("new", None).await?, db.begin());
        table.put(&mut tx, &b'a', &Some(Some(7))).await?;
        mentions(
            &fails(table.put(&mut tx, &b'b', &Some(None)).await, InvalidInput),
            &["json", "different"],
        );
        assert_eq!(bytes_of(&tx, &table).await?, "a=7");
        tx.commit().await?;
        db.rename_table("new", "t").await?;
        db.backup(target.path()).await?;
        finish(db).await?;

        let db = common::small().open(target.path()).await?;
        mentions(&fails(db.typed_table::<u8, Row>("t").await, TypeMismatch), &["\"json\""]);
        fails(db.typed_table_with::<u8, Row, Json<1>>("t", None).await, TypeMismatch);
        fails(db.typed_table_with::<u8, Row, Postcard>("t", None).await, TypeMismatch);
        fails(db.typed_table_with::<u8, Row, Json<2>>("other", None).await, InvalidInput);
        fails(db.typed_table_with::<u8, Row, Json<3>>("other", None).await, InvalidInput);
        let table = db.typed_table_with::<u8, Row, Json<0>>("t", None).await?;
        assert_eq!(table.get(&db.begin(), &b'a').await?, Some(Some(Some(7))));
        finish(db).await
    });
}

#[test]
fn postcard_tables_keep_their_bytes_and_refuse_what_would_not_read_back() {
    run(async {
        let (_folder, db, _) = fresh().await?;
        db.typed_table_with::<u8, Order, Postcard>("chosen", None).await?;
        for table in [version_1_table(&db).await?, db.typed_table("chosen").await?] {
            let mut tx = db.begin();
            table.put(&mut tx, &b'a', &order(Some(b'c'))).await?;
            mentions(
                &fails(table.put(&mut tx, &b'b', &order(None)).await, InvalidInput),
                &["postcard"],
            );
            assert_eq!(bytes_of(&tx, &table).await?, r"a=\x01c\x01*\x00");
            tx.commit().await?;
        }
        fails(db.typed_table_with::<u8, Order, SelfDescribing>("chosen", None).await, TypeMismatch);

        let (table, mut tx) = (version_1_table(&db).await?, db.begin());
        fails(table.put(&mut tx, &(), &serde_json::json!(1)).await, InvalidInput);
        assert_eq!(db.table_description(table.untyped().name()).await?.unwrap(), "K -> V");

        // These bytes are also a self-describing row, of `()`.
        let (table, lookalike) = (version_1_table(&db).await?, [0xf5u8, 0, b'Y', 0]);
        table.put(&mut tx, &(), &lookalike).await?;
        assert_eq!(table.get(&tx, &()).await?, Some(lookalike));
        drop(tx);
        finish(db).await
    });
}

#[test]
fn rows_that_were_copied_as_bytes_are_read_with_the_codec_that_wrote_them() {
    run(async {
        let (_folder, db, _) = fresh().await?;
        let (old, new) = (version_1_table(&db).await?, db.typed_table("new").await?);
        let mut tx = db.begin();
        old.put(&mut tx, &1u8, &vec![1u8; 114]).await?;
        new.put(&mut tx, &2u8, &vec![2u8; 114]).await?;
        for (key, from, to, name) in [(1, &old, &new, "of old"), (2, &new, &old, "of new")] {
            let row = tx.get(from.untyped(), [key]).await?.unwrap();
            tx.put(to.untyped(), [key], &row).await?;
            assert_eq!(to.get(&tx, &key).await?, Some(vec![key; 114]));
            tx.put(&db.table(name).await?, [key], &row).await?;
        }
        tx.commit().await?;

        for (key, name, is_self_describing) in [(1, "of old", false), (2, "of new", true)] {
            let table = db.typed_table::<u8, Vec<u8>>(name).await?;
            assert_eq!(table.get(&db.begin(), &key).await?, Some(vec![key; 114]));
            let description = db.table_description(name).await?.unwrap();
            assert_eq!(description.contains("values=self-describing"), is_self_describing);
        }
        finish(db).await
    });
}

#[test]
fn a_description_admits_only_rows_that_the_table_reads_rightly() {
    run(async {
        let (_folder, db, _) = fresh().await?;
        db.typed_table::<u8, u8>("plain").await?;
        db.typed_table_with::<u8, u8, Json<0>>("json", None).await?;
        db.typed_table::<std::cmp::Reverse<u8>, u8>("reversed").await?;
        let json = db.table_description("json").await?.unwrap();
        db.table_described_as("plain", "u8 -> u8").await?;
        db.table_described_as("plain", "").await?;
        fails(db.table_described_as("plain", "u8 -> u16").await, TypeMismatch);
        fails(db.table_described_as("plain", &json).await, TypeMismatch);
        fails(db.table_described_as("reversed", "Reverse<u8> -> u8").await, TypeMismatch);

        let extended = format!("{json}\nsomething=else");
        db.table_described_as("rows", &extended).await?;
        db.typed_table_with::<u8, u8, Json<0>>("rows", None).await?;
        assert_eq!(db.table_description("rows").await?, Some(extended));
        assert_eq!(db.table_description("missing").await?, None);
        finish(db).await
    });
}
