//! The tool on typed tables, and on a database that another process has open.

use std::{
    cmp::Reverse, collections::BTreeMap, os::unix::fs::PermissionsExt, path::Path, process::Command,
};

use serde::{Deserialize, Serialize};
use yieldstore::{Durability, Inspector, Options, Postcard, Result, block_on, blocking::Database};

#[derive(Debug, Deserialize, PartialEq, Serialize)]
struct User {
    name: String,
    score: f32,
    role: Role,
    boss: Option<u64>,
}

#[derive(Debug, Deserialize, PartialEq, Serialize)]
enum Role {
    Guest,
    Admin { level: u8 },
}

fn folder() -> tempfile::TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

fn open(folder: &Path, inspectable: bool) -> Result<Database> {
    let options = Options::new().cache_size(8 << 20).durability(Durability::Deferred);
    Database::open_with(options.inspectable(inspectable), folder.join("db"))
}

/// The exit status, and the output or else the errors.
fn tool(folder: &Path, line: &str) -> (i32, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_yieldstore"));
    let output = command.args(line.split(' ')).current_dir(folder).output().unwrap();
    let text = if output.status.success() { output.stdout } else { output.stderr };
    (output.status.code().unwrap(), String::from_utf8(text).unwrap().trim_end().to_owned())
}

#[track_caller]
fn expect(folder: &Path, line: &str, status: i32, part: &str) {
    let outcome = tool(folder, line);
    assert!(outcome.0 == status && outcome.1.contains(part), "{line}: {outcome:?}");
}

#[test]
fn typed_rows_are_shown_and_taken_as_json() -> Result<()> {
    let folder = folder();
    let (at, db) = (folder.path(), open(folder.path(), false)?);
    let users = db.typed_table::<(String, Reverse<i32>), User>("users")?;
    let ada = User { name: "Ada".into(), score: 0.1, role: Role::Guest, boss: None };
    db.transact(|tx| users.put(tx, &("a-long-team-name".into(), Reverse(-7)), &ada))?;
    let tags = db.typed_table::<String, ()>("tags")?;
    db.transact(|tx| tags.put_by(tx, "12", &()))?;
    db.close()?;

    let shown = r#"{"boss":null,"name":"Ada","role":"Guest","score":0.1}"#;
    assert_eq!(tool(at, r#"get db users ["a-long-team-name",-7]"#), (0, shown.into()));
    let bob = r#"{"name":"Bob","score":0.3,"role":{"Admin":{"level":2}},"boss":1}"#;
    expect(at, &format!(r#"put db users ["b",1] {bob}"#), 0, "");
    expect(at, &format!(r#"put db users ["b",2] {shown}"#), 0, "");
    assert_eq!(tool(at, "scan db users --prefix b --keys-only").1, "[\"b\",2]\n[\"b\",1]");
    expect(at, "scan db users --limit 1 --json", 0, r#"{"key":["a-long-team-name",-7],"value":{"#);
    expect(at, r#"put db users ["b","1"] {}"#, 2, "no key of it");
    expect(at, r#"put db users ["b",1] {"name":5}"#, 2, "no value of it");
    expect(at, r#"put db users ["b",1] plain"#, 2, "--bytes");
    expect(at, r#"get db users ["b",3]"#, 1, r#"has no key ["b",3]"#);
    expect(at, "put db tags new null", 0, "");
    expect(at, "delete db tags 12", 0, "");
    expect(at, "scan db tags --bytes", 0, r"\x01new\x00");
    expect(at, r"get db tags \x01new\x00\x00\x00\x00\x00\x03", 0, "null");

    let db = open(at, false)?;
    let (users, tx) = (db.typed_table::<(String, Reverse<i32>), User>("users")?, db.begin());
    let bob =
        User { name: "Bob".into(), score: 0.3, role: Role::Admin { level: 2 }, boss: Some(1) };
    assert_eq!(
        users.get_many(&tx, &[1, 2].map(|it| ("b".into(), Reverse(it))))?,
        [Some(bob), Some(ada)]
    );
    assert_eq!(db.typed_table::<String, ()>("tags")?.first(&tx)?, Some(("new".into(), ())));
    Ok(())
}

#[test]
fn a_prefix_of_string_keys_is_the_start_of_the_string() -> Result<()> {
    let folder = folder();
    let (at, db) = (folder.path(), open(folder.path(), false)?);
    let urls = db.typed_table::<String, ()>("urls")?;
    for url in ["a.test/0", "a.test/1", "a.test/11", "a.test/1é", "a.test/2", "b"] {
        db.transact(|tx| urls.put_by(tx, url, &()))?;
    }
    db.close()?;
    let keys = |flags: &str| {
        tool(at, &format!("scan db urls --keys-only {flags}")).1.replace('"', "").replace('\n', " ")
    };
    assert_eq!(keys("--prefix a.test/1"), "a.test/1 a.test/11 a.test/1é");
    assert_eq!(keys("--prefix a.test/1é"), "a.test/1é");
    assert_eq!(keys("--prefix a --from a.test/11 --to a.test/2"), "a.test/11 a.test/1é");
    assert_eq!(keys("--prefix b --to a"), "");
    assert_eq!(keys("--prefix= --from a.test/2"), "a.test/2 b");
    let (status, error) = tool(at, &format!("get db urls {}", "é".repeat(2000)));
    assert!(status == 1 && error.len() < 500 && error.ends_with("..."), "{error}");
    Ok(())
}

#[test]
fn every_kind_of_key_reads_back_from_its_json() -> Result<()> {
    type Key = (i8, u128, f64, f32, bool, char, Option<String>, Vec<u16>, Role, [u8; 2]);
    let folder = folder();
    let (at, db) = (folder.path(), open(folder.path(), false)?);
    let table = db.typed_table::<Key, u8>("t")?;
    let key = (
        -1,
        u128::MAX,
        -2.5,
        1.5,
        true,
        'é',
        Some("12345678".into()),
        vec![1, 2],
        Role::Admin { level: 3 },
        [4, 5],
    );
    db.transact(|tx| table.put(tx, &key, &9))?;
    db.close()?;
    let json = format!(
        r#"[-1,"{}",-2.5,1.5,true,"é","12345678",[1,2],{{"Admin":{{"level":3}}}},[4,5]]"#,
        u128::MAX
    );
    assert_eq!(tool(at, "scan db t").1, format!("{json}\t9"));
    assert_eq!(tool(at, &format!("get db t {json}")).1, "9");
    Ok(())
}

#[test]
fn what_json_cannot_spell_is_refused_and_a_mistyped_table_is_not_made() -> Result<()> {
    let folder = folder();
    let (at, db) = (folder.path(), open(folder.path(), false)?);
    block_on(db.as_async().typed_table_with::<u8, u8, Postcard>("compact", None))?;
    let maps = db.typed_table::<u8, BTreeMap<u8, u8>>("maps")?;
    db.transact(|tx| maps.put(tx, &1, &[(2, 3)].into()))?;
    db.close()?;
    expect(at, "put db compact 1 2", 2, "postcard");
    expect(at, r#"put db maps 2 {"2":3}"#, 2, "keys are not strings");
    expect(at, "put db other k v", 1, "--create");
    expect(at, "put db other k v --create", 0, "");
    expect(at, "drop db maps", 0, "");
    expect(at, "drop db maps", 1, "no table");
    assert_eq!(tool(at, "tables db").1, "compact\nother");

    ["stock", "stock2", "orders"]
        .iter()
        .for_each(|name| expect(at, &format!("put plain {name} k v"), 0, ""));
    expect(at, "put plain stcok k v", 1, r#"did you mean "stock""#);
    Ok(())
}

#[test]
fn the_tool_reaches_a_process_that_has_opted_in() -> Result<()> {
    let folder = folder();
    // This path is too long for a socket's address.
    let at = &folder.path().join("deep".repeat(40));
    let db = open(at, false)?;
    expect(at, "stat db", 4, "Options::inspectable");
    db.close()?;

    let db = open(at, true)?;
    let table = db.table("rows")?;
    db.transact(|tx| tx.put_many(&table, &[("a", "1".into()), ("large", "v".repeat(3 << 20))]))?;
    let mut open_writer = db.begin();
    open_writer.put(&table, "uncommitted", "")?;
    assert_eq!(at.join("db/socket").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(tool(at, "get db rows large").1.len(), 3 << 20);
    assert_eq!(tool(at, "scan db rows --keys-only --reverse").1, "large\na");
    expect(at, "get db rows b", 1, "no key");
    expect(at, "get db none a", 1, "no table");
    expect(at, "stat db --json", 0, r#""name":"rows""#);
    expect(at, "dump db -p", 0, " a\n 1\n large\n");
    expect(at, "check db", 0, "ok");
    expect(at, "backup db copy", 0, "copy has");
    expect(at, "backup db copy", 2, "holds a database");
    expect(at, "get copy rows a", 0, "1");
    expect(at, "put db rows a 2", 4, "another process");

    // A tool that lingers keeps neither the database open nor its deferred commits from the disk.
    let mut idle = Inspector::connect(at.join("db"))?.unwrap();
    assert!(idle.read_value("rows", b"a", |_| Result::<()>::Ok(()))?);
    open_writer.commit()?;
    drop(db);
    assert!(idle.table_names().is_err() && !at.join("db/socket").exists());
    Database::open_with(Options::new().read_only(true), at.join("db"))?.close()?;
    expect(at, "get db rows uncommitted", 0, "");
    Ok(())
}

#[test]
fn closing_during_a_live_backup_leaves_a_whole_copy_or_none() -> Result<()> {
    let folder = folder();
    let at = folder.path();
    let db = open(at, true)?;
    let table = db.table("rows")?;
    let rows: Vec<_> = (0..64u8).map(|row| ([row], vec![row; 1 << 20])).collect();
    db.transact(|tx| tx.put_many(&table, &rows))?;

    let mut inspector = Inspector::connect(at.join("db"))?.unwrap();
    let backed_up = std::thread::scope(|scope| {
        let backup = scope.spawn(|| inspector.backup(at.join("copy")));
        while !at.join("copy").exists() && !backup.is_finished() {
            std::thread::yield_now();
        }
        db.close().map(|()| backup.join().unwrap())
    })?;
    expect(at, "stat db --json", 0, r#""rows":64"#);
    let (status, report) = tool(at, "stat copy --json");
    assert!(report.contains(r#""rows":64"#) || status != 0 && backed_up.is_err(), "{report}");
    Ok(())
}
