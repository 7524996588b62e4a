//! What a connection remembers between requests: its `MULTI` block.

use crate::{
    command::{Command, Request},
    protocol::{MAX_REQUEST_BYTES, Words},
};

/// What is done about one request.
pub enum Step {
    Status(&'static str),
    Error(String),
    One(Command),
    Block(Vec<Command>),
}

impl Step {
    pub fn commands(&self) -> &[Command] {
        match self {
            Self::Status(_) | Self::Error(_) => &[],
            Self::One(command) => std::slice::from_ref(command),
            Self::Block(commands) => commands,
        }
    }
}

#[derive(Default)]
pub struct Session(Option<Block>);

#[derive(Default)]
struct Block {
    commands: Vec<Command>,
    bytes: usize,
    has_failed: bool,
}

impl Session {
    pub fn step(&mut self, words: Words) -> Step {
        let bytes: usize = words.iter().map(|word| size_of_val(word) + word.len()).sum();
        let error = |text: &str| Step::Error(text.into());
        match (Request::parse(words), &mut self.0) {
            (Err(text), block) => {
                block.iter_mut().for_each(|block| block.has_failed = true);
                Step::Error(text)
            }
            (Ok(Request::Run(command)), None) => Step::One(command),
            (Ok(Request::Run(_)), Some(block)) if block.bytes + bytes > MAX_REQUEST_BYTES => {
                block.has_failed = true;
                error("ERR a MULTI block has 32 MiB at most")
            }
            (Ok(Request::Run(command)), Some(block)) => {
                block.bytes += bytes;
                block.commands.push(command);
                Step::Status("QUEUED")
            }
            (Ok(Request::Multi), Some(_)) => error("ERR MULTI calls can not be nested"),
            (Ok(Request::Multi), None) => {
                self.0 = Some(Block::default());
                Step::Status("OK")
            }
            (Ok(Request::Exec), block) => match block.take() {
                None => error("ERR EXEC without MULTI"),
                Some(Block { has_failed: true, .. }) => {
                    error("EXECABORT Transaction discarded because of previous errors.")
                }
                Some(block) => Step::Block(block.commands),
            },
            (Ok(Request::Discard), block) => match block.take() {
                None => error("ERR DISCARD without MULTI"),
                Some(_) => Step::Status("OK"),
            },
        }
    }
}
