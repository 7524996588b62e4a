//! The server, as its clients see it.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::{SocketAddr, TcpStream},
    path::Path,
    process::{Child, Command, Stdio},
    time::Duration,
};

struct Server {
    process: Child,
    address: SocketAddr,
}

impl Server {
    fn command(folder: &Path, address: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_server"));
        command.arg(folder).args(["--listen", address, "--workers", "2", "--cache-mib", "16"]);
        command
    }

    /// It is `None` where io_uring is denied, which the server must then have said.
    fn start(folder: &Path) -> Option<Self> {
        let mut command = Self::command(folder, "127.0.0.1:0");
        let mut process = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let mut line = String::new();
        BufReader::new(process.stdout.take().unwrap()).read_line(&mut line).unwrap();
        let Some(address) = line.trim().strip_prefix("listening on ") else {
            let message = String::from_utf8(process.wait_with_output().unwrap().stderr).unwrap();
            assert!(message.contains("allow io_uring"), "{message}");
            return None;
        };
        Some(Self { address: address.parse().unwrap(), process })
    }

    fn connect(&self) -> TcpStream {
        let stream = TcpStream::connect(self.address).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        stream
    }

    /// Sends `requests` at once, and returns all the replies with spaces for line endings.
    fn ask(&self, requests: impl AsRef<[u8]>) -> String {
        let mut stream = self.connect();
        stream.write_all(requests.as_ref()).unwrap();
        stream.shutdown(std::net::Shutdown::Write).unwrap();
        let mut replies = String::new();
        stream.read_to_string(&mut replies).unwrap();
        replies.trim_end().replace("\r\n", " ")
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

fn with_server(test: impl FnOnce(Server, &Path)) {
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    if let Some(server) = Server::start(folder.path()) {
        test(server, folder.path());
    }
}

#[test]
fn a_pipeline_is_answered_as_redis_answers_it() {
    with_server(|server, _| {
        assert_eq!(
            server.ask("PING\nping hi\nGET a\nSET a 1\nGET a\n"),
            "+PONG $2 hi $-1 +OK $1 1"
        );
        assert_eq!(
            server.ask("INCR a\nINCR b\nMGET a c b\nDEL a c a\n"),
            ":2 :1 *3 $1 2 $-1 $1 1 :1"
        );
        for value in ["x", "01", "+1", "9223372036854775807"] {
            let replies = server.ask(format!("SET n {value}\nINCR n\nGET n\n"));
            assert!(replies.starts_with("+OK -ERR") && replies.ends_with(value), "{replies}");
        }
    });
}

#[test]
fn a_multi_block_runs_whole_or_not_at_all() {
    with_server(|server, _| {
        assert_eq!(server.ask("MULTI\nSET a 1\nINCR a\nEXEC\n"), "+OK +QUEUED +QUEUED *2 +OK :2");
        assert!(server.ask("MULTI\nSET a 3\nGET\nEXEC\n").contains("-EXECABORT"));
        assert_eq!(
            server.ask("MULTI\nSET a 4\nDISCARD\nEXEC\n"),
            "+OK +QUEUED +OK -ERR EXEC without MULTI"
        );
        assert_eq!(server.ask("MULTI\nSET a 5\n"), "+OK +QUEUED");
        assert_eq!(server.ask("GET a\n"), "$1 2");
    });
}

#[test]
fn bad_input_gets_an_error_and_harms_nobody_else() {
    with_server(|server, folder| {
        let long_key = format!("SET {} v\n", "k".repeat(yieldstore::MAX_KEY_LEN + 1));
        for request in ["NOPE\n", "GET\n", "SET a b EX 1\n", &long_key] {
            let replies = server.ask(format!("{request}PING\n"));
            assert!(replies.starts_with("-ERR") && replies.ends_with("+PONG"), "{replies}");
        }
        let long_line = "a".repeat(64 << 10);
        let lengths = ["*x\r\n", "*99999999\r\n", "*1\r\n$-1\r\n", "*1\r\n$999999999\r\n"];
        let others =
            ["*1\r\nPING\r\n", "*1\r\n$1\r\nab\r\n", "POST / HTTP/1.1\nSET a 1\n", &long_line];
        for request in lengths.into_iter().chain(others) {
            let replies = server.ask(request);
            assert!(replies.starts_with("-ERR Protocol error"), "{replies}");
        }
        assert_eq!(server.ask("GET a\n"), "$-1");
        let rival = Server::command(&folder.join("other"), &server.address.to_string()).output();
        assert!(String::from_utf8(rival.unwrap().stderr).unwrap().contains("cannot listen"));
    });
}

#[test]
fn what_was_answered_survives_a_kill_and_no_increment_is_lost() {
    with_server(|server, folder| {
        std::thread::scope(|scope| {
            for client in 0..8 {
                let request =
                    ["INCR a\nINCR b\n", "MULTI\nINCR b\nGET c\nINCR a\nEXEC\n"][client % 2];
                let server = &server;
                scope.spawn(move || {
                    (0..50).for_each(|_| assert!(!server.ask(request).contains("ERR")))
                });
            }
        });
        let large = "v".repeat(3 << 20);
        let set = format!("*3\r\n$3\r\nSET\r\n$1\r\nl\r\n${}\r\n{large}\r\n", large.len());
        assert_eq!(server.ask(set), "+OK");
        drop(server);
        let mut server = Server::start(folder).unwrap();
        assert_eq!(server.ask("MGET a b\n"), "*2 $3 400 $3 400");
        assert!(server.ask("GET l\nGET l\n") == format!("$3145728 {large} $3145728 {large}"));

        let _idle = server.connect();
        let process = rustix::process::Pid::from_child(&server.process);
        rustix::process::kill_process(process, rustix::process::Signal::TERM).unwrap();
        assert!(server.process.wait().unwrap().success());
    });
}
