//! RESP, version 2: requests in, and replies out.

use std::io::Write;

/// The most bytes of one request, and of all the requests of a `MULTI` block.
pub const MAX_REQUEST_BYTES: usize = 32 << 20;
const MAX_WORDS: usize = 1 << 16;
const MAX_LINE_BYTES: usize = 64 << 10;

/// A command's name and its arguments.
pub type Words = Vec<Vec<u8>>;

/// Input after which the start of the next request cannot be found, so the connection has to end.
#[derive(Debug, Eq, PartialEq)]
pub struct Malformed(pub &'static str);

/// Finds the requests in a stream of bytes. It reads each word once, however the bytes are cut up.
#[derive(Default)]
pub struct Parser {
    input: Vec<u8>,
    /// How much of `input` has been parsed.
    position: usize,
    /// The words of the current request so far, their bytes, and the number still to come.
    words: Words,
    bytes: usize,
    missing: usize,
}

impl Parser {
    pub fn feed(&mut self, bytes: &[u8]) {
        self.input.drain(..std::mem::take(&mut self.position));
        if self.input.is_empty() {
            self.input.shrink_to(MAX_LINE_BYTES);
        }
        self.input.extend_from_slice(bytes);
    }

    /// The next request, if all of it has arrived. It has at least one word.
    pub fn next(&mut self) -> Result<Option<Words>, Malformed> {
        while self.missing == 0 {
            let Some((line, end)) = self.line()? else { return Ok(None) };
            let Some(count) = line.strip_prefix(b"*") else {
                let words = inline_words(line)?;
                self.position = end;
                if words.is_empty() {
                    continue;
                }
                return Ok(Some(words));
            };
            self.missing = number(count, MAX_WORDS).ok_or(Malformed("invalid multibulk length"))?;
            self.position = end;
            self.bytes = 0;
        }
        while self.missing > 0 {
            let Some((line, start)) = self.line()? else { return Ok(None) };
            let len = line.strip_prefix(b"$").ok_or(Malformed("expected '$'"))?;
            let len = number(len, MAX_REQUEST_BYTES - self.bytes)
                .ok_or(Malformed("invalid bulk length; a request has 32 MiB at most"))?;
            let Some(word) = self.input.get(start..start + len + 2) else { return Ok(None) };
            let word = word.strip_suffix(b"\r\n").ok_or(Malformed("a word exceeds its length"))?;
            self.words.push(word.to_vec());
            self.position = start + len + 2;
            self.bytes += len;
            self.missing -= 1;
        }
        Ok(Some(std::mem::take(&mut self.words)))
    }

    /// The next line without its ending, and where it ends.
    fn line(&self) -> Result<Option<(&[u8], usize)>, Malformed> {
        let rest = &self.input[self.position..];
        match rest.iter().take(MAX_LINE_BYTES).position(|&byte| byte == b'\n') {
            Some(len) => {
                let line = rest[..len].strip_suffix(b"\r").unwrap_or(&rest[..len]);
                Ok(Some((line, self.position + len + 1)))
            }
            None if rest.len() >= MAX_LINE_BYTES => Err(Malformed("a line has 64 KiB at most")),
            None => Ok(None),
        }
    }
}

/// The words of a request that was typed as a plain line.
fn inline_words(line: &[u8]) -> Result<Words, Malformed> {
    let words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    let words: Words = words.map(<[u8]>::to_vec).collect();
    // A web page can make a browser post to loopback, and the body would be taken for commands.
    let is_http = |word: &Vec<u8>| {
        ["POST", "Host:"].iter().any(|it| word.eq_ignore_ascii_case(it.as_bytes()))
    };
    if words.first().is_some_and(is_http) {
        return Err(Malformed("this is not an HTTP server"));
    }
    if line.contains(&b'"') || line.contains(&b'\'') {
        return Err(Malformed("a plain line cannot have quotes; send an array of words"));
    }
    Ok(words)
}

fn number(digits: &[u8], most: usize) -> Option<usize> {
    str::from_utf8(digits).ok()?.parse().ok().filter(|&number| number <= most)
}

/// Replies that are waiting to be sent.
#[derive(Default)]
pub struct Replies(Vec<u8>);

impl Replies {
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn status(&mut self, text: &str) {
        self.0.extend([b"+", text.as_bytes(), b"\r\n"].into_iter().flatten());
    }

    /// `text` starts with a code such as `ERR`.
    pub fn error(&mut self, text: &str) {
        self.line('-', text.replace(['\r', '\n'], " "));
    }

    pub fn integer(&mut self, number: i64) {
        self.line(':', number);
    }

    pub fn value(&mut self, value: Option<&[u8]>) {
        let Some(value) = value else { return self.0.extend_from_slice(b"$-1\r\n") };
        self.line('$', value.len());
        self.0.extend_from_slice(value);
        self.0.extend_from_slice(b"\r\n");
    }

    /// The next `len` replies are the array's elements.
    pub fn array(&mut self, len: usize) {
        self.line('*', len);
    }

    fn line(&mut self, kind: char, text: impl std::fmt::Display) {
        write!(self.0, "{kind}{text}\r\n").expect("a vector takes every write");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_are_the_same_wherever_the_stream_is_cut() {
        let stream = b"*2\r\n$3\r\nGET\r\n$4\r\na\r\nb\r\n\r\n*0\r\n SET  k v\n*1\r\n$0\r\n\r\n";
        for piece in 1..=stream.len() {
            let mut parser = Parser::default();
            let mut requests = Vec::new();
            for bytes in stream.chunks(piece) {
                parser.feed(bytes);
                while let Some(words) = parser.next().unwrap() {
                    requests.push(String::from_utf8(words.join(&b'|')).unwrap());
                }
            }
            assert_eq!(requests, ["GET|a\r\nb", "SET|k|v", ""]);
        }
    }
}
