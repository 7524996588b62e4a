//! Runs the tool as a user would.

use std::{
    cmp::Reverse,
    fs,
    io::{Read, Write},
    path::Path,
    process::{Command, Stdio},
};

use serde_json::{Value, json};
use tempfile::TempDir;
use yieldstore::{Database, Options};

const TOOL: &str = env!("CARGO_BIN_EXE_yieldstore");
const DUMP: &str = "VERSION=3\nformat=bytevalue\ndatabase=a b\ntype=btree\nHEADER=END\n 5c41\n 00ff1b\n 6b\n \nDATA=END\n\
                    VERSION=3\nformat=print\ndatabase=second\ntype=btree\nHEADER=END\n k\\\\\\0a\n v w \nDATA=END\n";

struct Shell(TempDir);

struct Outcome {
    status: i32,
    out: String,
    errors: String,
}

impl Shell {
    fn new() -> Self {
        Self(tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap())
    }

    fn path(&self) -> &Path {
        self.0.path()
    }

    fn command(&self, program: &str, arguments: &[&str]) -> Command {
        let mut command = Command::new(program);
        command
            .args(arguments)
            .current_dir(self.path())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        command
    }

    fn pipe(&self, program: &str, arguments: &[&str], input: &[u8]) -> Outcome {
        let mut child = self.command(program, arguments).stdin(Stdio::piped()).spawn().unwrap();
        // The program may refuse its input before it has read all of it.
        let _ = child.stdin.take().unwrap().write_all(input);
        let output = child.wait_with_output().unwrap();
        let [out, errors] =
            [output.stdout, output.stderr].map(|it| String::from_utf8_lossy(&it).into_owned());
        Outcome { status: output.status.code().unwrap(), out, errors }
    }

    fn feed(&self, line: &str, input: &[u8]) -> Outcome {
        self.pipe(TOOL, &Vec::from_iter(line.split(' ')), input)
    }

    fn run(&self, line: &str) -> Outcome {
        self.feed(line, b"")
    }

    /// `.ci/run` installs LMDB's tools. Elsewhere the tests do without them if they have to.
    fn has_lmdb(&self) -> bool {
        let has_lmdb = self.command("mdb_load", &["-V"]).output().is_ok();
        if !has_lmdb {
            assert!(std::env::var_os("YIELDSTORE_REQUIRE_LMDB").is_none(), "mdb_load is missing");
            eprintln!("skipped, since mdb_load is not installed");
        }
        has_lmdb
    }

    /// Runs `work` on the database in the folder `name`.
    fn with_database<T>(
        &self,
        name: &str,
        work: impl AsyncFnOnce(&Database) -> yieldstore::Result<T>,
    ) -> T {
        futures::executor::block_on(async {
            let db = Options::new().cache_size(8 << 20).open(self.path().join(name)).await.unwrap();
            let outcome = work(&db).await.unwrap();
            db.close().await.unwrap();
            outcome
        })
    }

    /// A table of 5,000 rows in about 160 pages.
    fn load_many(&self) {
        let rows: String = (0..5000).map(|row| format!(" {row:05}\n {row:0100}\n")).collect();
        self.feed("load db", format!("format=print\nHEADER=END\n{rows}DATA=END\n").as_bytes()).ok();
    }

    /// The rows of every table, whatever the size of the files.
    fn rows(&self, db: &str) -> String {
        let dump = self.run(&format!("dump {db}")).ok();
        dump.lines().filter(|line| !line.starts_with("mapsize")).collect::<Vec<_>>().join("\n")
    }
}

impl Outcome {
    #[track_caller]
    fn ok(self) -> String {
        assert_eq!(self.status, 0, "{}", self.errors);
        self.out
    }

    fn json(self) -> Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    #[track_caller]
    fn fails(self, status: i32, words: &str) -> Self {
        assert!(
            self.status == status && self.errors.contains(words),
            "{}: {}",
            self.status,
            self.errors
        );
        self
    }
}

#[test]
fn rows_go_in_and_come_out_escaped() {
    let shell = Shell::new();
    shell.run(r"put db t \x1b[2J\\ é").ok();
    shell.run("put db t a -1").ok();
    shell.feed("put db t b", b"from\ninput").ok();
    assert_eq!(shell.run("scan db t").ok(), "\\x1b[2J\\\\\t\\xc3\\xa9\na\t-1\nb\tfrom\\x0ainput\n");
    assert_eq!(shell.run("scan db t --from a --reverse --limit 1 --keys-only").ok(), "b\n");
    assert_eq!(
        shell.run("scan db t --prefix a --json").json(),
        json!({ "key": "a", "value": "-1" })
    );
    assert_eq!(shell.run("get db t b --raw").ok(), "from\ninput");
    assert_eq!(shell.run("get db t a").ok(), "-1\n");
    shell.run("delete db t a").ok();
    for line in ["get db t a", "delete db t a"] {
        shell.run(line).fails(1, "has no key a");
    }
    shell.run("scan db other").fails(1, "no table");
    shell.run(r"get db t \q").fails(2, "backslash");
    shell.run("put db \x1b[0m k v").ok();
    assert_eq!(shell.run("tables db").ok(), "\\u{1b}[0m\nt\n");
    assert_eq!(shell.run("stat db --json").json()["tables"][1]["rows"], 2);
    assert!(shell.run("completions bash").ok().contains("--salvage"));
}

#[test]
fn what_a_command_could_only_get_wrong_is_refused() {
    let shell = Shell::new();
    shell.pipe(TOOL, &["put", "db", "padded ", "key", "value", "--cache", "1GiB"], b"").ok();
    shell.run("dump db").fails(5, "cannot spell the name");
    shell.run("dump db --json").fails(2, "no report");
    shell.run("stat db --cache 64").fails(2, "such as 512MiB");
    shell.run("stat db --cache 1MiB").fails(2, "at least 8 MiB");
}

#[test]
fn no_command_but_put_and_load_creates_a_database() {
    let shell = Shell::new();
    let lines = "stat db,tables db,get db t k,delete db t k,scan db t,check db,backup db to,compact db,dump db,stat .";
    for line in lines.split(',') {
        shell.run(line).fails(1, "no database");
    }
    shell.feed("load db", b"HEADER=END\n 00\n 00\n zz\n").fails(2, "line 4");
    assert_eq!(fs::read_dir(shell.path()).unwrap().count(), 0);
}

#[test]
fn a_dump_loads_the_same_however_it_was_saved() {
    let shell = Shell::new();
    shell.feed("load db", DUMP.as_bytes()).ok();
    assert_eq!(shell.run("scan db second").ok(), "k\\\\\\x0a\tv w \n");
    let (expected, crlf) = (shell.rows("db"), DUMP.replace('\n', "\r\n"));
    let utf16 = |bytes: fn(u16) -> [u8; 2]| {
        format!("\u{feff}{crlf}").encode_utf16().flat_map(bytes).collect()
    };
    let variants: [Vec<u8>; 8] = [
        crlf.clone().into(),
        format!("\u{feff}{DUMP}").into(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
        DUMP.replace("00ff1b", "00FF1B").replace("\\0a", "\\0A").into(),
        format!("\n{}", DUMP.replace("DATA=END\n", "DATA=END\n\n \n")).into(),
        DUMP.trim_end().replace("\n \n", "\n\n").into(),
        shell.run("dump db --printable").ok().into(),
    ];
    for (index, variant) in variants.iter().enumerate() {
        shell.feed(&format!("load {index}"), variant).ok();
        assert_eq!(shell.rows(&index.to_string()), expected, "variant {index}");
    }
}

#[test]
fn values_longer_than_the_readers_pieces_survive_both_forms() {
    let shell = Shell::new();
    let value: Vec<u8> =
        (0..700_001u32).map(|at| (at.wrapping_mul(2_654_435_761) >> 25) as u8).collect();
    shell.feed("put db t k", &value).ok();
    for (copy, flags) in [("hex", "dump db"), ("printable", "dump db -p")] {
        shell
            .feed(&format!("load {copy}"), shell.run(flags).ok().replace('\n', "\r\n").as_bytes())
            .ok();
        assert!(shell.run(&format!("get {copy} t k --raw")).ok().as_bytes() == value);
    }
}

#[test]
fn a_bad_line_is_named_and_leaves_the_database_as_it_was() {
    let shell = Shell::new();
    shell.run("put db second old 1").ok();
    let before = shell.rows("db");
    let flaws = [
        (DUMP.replace("00ff1b", "00ff1"), "line 7"),
        (DUMP.replace(" v w ", " v\\w"), "line 17"),
        (DUMP.replace(" v w \n", ""), "line 17: the last key has no value"),
        (DUMP.strip_suffix("DATA=END\n").unwrap().into(), "without DATA=END"),
        (DUMP.replace(" k\\", &format!(" {}\\", "k".repeat(8192))), "line 16: the key has more"),
        (DUMP.replace("second\n", "second\ndupsort=1\n"), "\"second\" has duplicate keys"),
        (DUMP.replace("format=print", "format=xml"), "line 12"),
        (format!("{DUMP}id,name\n"), "line 19"),
    ];
    for (dump, words) in flaws {
        shell.feed("load db", dump.as_bytes()).fails(2, words);
        assert_eq!(shell.rows("db"), before);
    }
}

#[test]
fn damage_is_reported_and_a_salvage_names_what_it_lacks() {
    let shell = Shell::new();
    shell.load_many();
    assert_eq!(shell.run("check db --json").json(), json!({ "ok": true }));
    let mut data = fs::read(shell.path().join("db/data")).unwrap();
    let at = data.len() - 50 * 4096 - 100;
    data[at] ^= 1;
    fs::write(shell.path().join("db/data"), data).unwrap();

    assert!(shell.run("check db --json").fails(3, "checksum").out.contains("\"ok\":false"));
    assert!(!shell.run("dump db").fails(3, "--salvage").out.contains("DATA=END"));
    let salvage = shell.run("dump db --salvage").fails(3, "lacks the keys from");
    shell.feed("load saved", salvage.out.as_bytes()).ok();
    let bounds: Vec<_> = salvage.errors.split('"').skip(3).step_by(2).take(2).collect();
    let kept = (0..5000)
        .map(|row| format!("{row:05}"))
        .filter(|key| !(bounds[0]..bounds[1]).contains(&&**key));
    let saved = shell.run("scan saved main --keys-only").ok();
    assert!(saved.lines().eq(kept) && (4950..5000).contains(&saved.lines().count()));
}

#[test]
fn a_salvage_dumps_a_database_that_does_not_open() {
    let shell = Shell::new();
    shell.load_many();
    let rows = shell.rows("db");
    shell.run("dump db --salvage").ok();
    fs::remove_file(shell.path().join("db/control")).unwrap();
    shell.run("dump db").fails(3, "--salvage");
    let salvage = shell.run("dump db --salvage").fails(3, "the checkpoint is lost");
    shell.feed("load saved", salvage.out.as_bytes()).ok();
    assert_eq!(shell.rows("saved"), rows);
    assert!(!shell.path().join("db/control").exists());
}

#[test]
fn a_backup_and_a_compaction_keep_the_rows() {
    let shell = Shell::new();
    shell.feed("put db main gone", &vec![1; 5 << 20]).ok();
    shell.load_many();
    shell.run("delete db main gone").ok();
    let rows = shell.rows("db");
    shell.run("backup db copy").ok();
    shell.run("backup db copy").fails(2, "holds a database");
    let report = shell.run("compact db --json").json();
    assert!(report["bytes_after"].as_u64().unwrap() < 2 << 20, "{report}");
    assert!(shell.rows("db") == rows && shell.rows("copy") == rows);
}

#[test]
fn a_closed_pipe_ends_quietly_and_a_busy_database_has_its_own_status() {
    let shell = Shell::new();
    shell.load_many();
    let mut dump = shell.command(TOOL, &["dump", "db"]).spawn().unwrap();
    dump.stdout.as_mut().unwrap().read_exact(&mut [0; 10]).unwrap();
    shell.run("put db main k v").fails(4, "already open");
    drop(dump.stdout.take());
    let output = dump.wait_with_output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
}

#[test]
fn lmdbs_own_programs_read_and_write_the_same_rows() {
    let shell = Shell::new();
    if !shell.has_lmdb() {
        return;
    }
    let all_bytes = Vec::from_iter((0..=255).cycle().take(3 << 20));
    shell.load_many();
    shell.feed(r"put db binary \x00\\\xff", &all_bytes).ok();
    shell.run("put db binary empty ").ok();
    for (lmdb, flags) in [("hex", "dump db"), ("printable", "dump db -p")] {
        fs::create_dir(shell.path().join(lmdb)).unwrap();
        shell.pipe("mdb_load", &[lmdb], shell.run(flags).ok().as_bytes()).ok();
        let dump = shell.pipe("mdb_dump", &["-a", lmdb], b"").ok();
        shell.feed(&format!("load {lmdb}.db"), dump.as_bytes()).ok();
        assert!(shell.rows(&format!("{lmdb}.db")) == shell.rows("db"), "{lmdb}");
    }
    let dump = shell.pipe("mdb_dump", &["-p", "-s", "main", "hex"], b"").ok();
    shell.feed("load one", dump.as_bytes()).ok();
    assert!(shell.run("scan one main").ok() == shell.run("scan db main").ok());
}

#[test]
fn a_dump_that_mdb_dump_made_with_the_wrong_flags_is_refused() {
    let shell = Shell::new();
    if !shell.has_lmdb() {
        return;
    }
    let many: String = (0..1000).map(|row| format!("{row}\n{row:040}\n")).collect();
    // As long as LMDB's records, and as full of zeroes.
    let lookalike = format!("key\n{}\n", r"\00".repeat(48));
    let dump = |arguments: &[&str]| shell.pipe("mdb_dump", arguments, b"").ok();
    for (lmdb, rows) in [("empty", ""), ("small", "k\nv\n"), ("large", &many)] {
        fs::create_dir(shell.path().join(lmdb)).unwrap();
        shell.pipe("mdb_load", &["-T", "-s", "named", lmdb], rows.as_bytes()).ok();
        for arguments in [&[lmdb][..], &["-p", lmdb]] {
            shell.feed("load db", dump(arguments).as_bytes()).fails(2, "mdb_dump -a");
        }
    }
    fs::create_dir(shell.path().join("unnamed")).unwrap();
    shell.pipe("mdb_load", &["-T", "unnamed"], lookalike.as_bytes()).ok();
    shell.feed("load db", dump(&["-a", "unnamed"]).as_bytes()).fails(2, "leave -a out");
    assert!(!shell.path().join("db").exists());
    shell.feed("load db", dump(&["unnamed"]).as_bytes()).ok();

    // This one has rows of both kinds.
    shell.pipe("mdb_load", &["-T", "small"], b"a\n1\nz\n2\n").ok();
    shell.feed("load db", dump(&["small"]).as_bytes()).fails(2, "--skip-named");
    assert_eq!(shell.run("scan db main --keys-only").ok(), "key\n");
    shell.feed("load db --skip-named", dump(&["small"]).as_bytes()).ok();
    assert_eq!(shell.run("scan db main --keys-only").ok(), "a\nkey\nz\n");
}

#[test]
fn a_database_without_tables_has_a_dump_and_no_input_is_none() {
    let shell = Shell::new();
    shell.feed("load db", b"\n").fails(2, "the dump is empty");
    shell.with_database("db", async |_| Ok(()));
    shell.feed("load copy", shell.run("dump db").ok().as_bytes()).ok();
    assert_eq!(shell.run("tables copy").ok(), "");
}

#[test]
fn a_dump_carries_what_is_recorded_about_typed_tables() {
    let shell = Shell::new();
    let value = json!({ "a": [1] });
    let description = shell.with_database("db", async |db| {
        let (table, mut tx) = (db.typed_table("t").await?, db.begin());
        table.put(&mut tx, &Reverse(7u8), &value).await?;
        tx.commit().await?;
        db.table_description("t").await
    });
    let dump = shell.run("dump db").ok();
    let mut dumps = vec![("copy", dump.clone())];
    if shell.has_lmdb() {
        fs::create_dir(shell.path().join("lmdb")).unwrap();
        shell.pipe("mdb_load", &["lmdb"], dump.as_bytes()).ok();
        dumps.push(("through-lmdb", shell.pipe("mdb_dump", &["-a", "lmdb"], b"").ok()));
    }
    for (copy, dump) in dumps {
        shell.feed(&format!("load {copy}"), dump.as_bytes()).ok();
        shell.with_database(copy, async |db| {
            assert_eq!(db.table_description("t").await? == description, copy == "copy");
            let found = db.typed_table("t").await?.get(&db.begin(), &Reverse(7u8)).await?;
            assert_eq!(
                (found, &db.table_description("t").await?),
                (Some(value.clone()), &description)
            );
            Ok(())
        });
    }
    shell.with_database("other", async |db| db.typed_table::<u8, Value>("t").await.map(drop));
    shell.feed("load other", dump.as_bytes()).fails(2, "would misread");
}
