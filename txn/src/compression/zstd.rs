//! The calls into Zstandard.

use std::cell::RefCell;

use yieldstore_runtime::{Result, codec::Encode};
use zstd_safe::{CCtx, CDict, DCtx, DDict};

use super::{VALUE_LENS, label::MAX_DICTIONARY_LEN};

const LEVEL: i32 = 3;
/// Every frame starts with this, so it is not stored.
const MAGIC: [u8; 4] = zstd_safe::MAGICNUMBER.to_le_bytes();
/// A value is stored compressed only if that saves one part in this many.
const LEAST_GAIN: usize = 8;

thread_local! {
    static COMPRESSOR: RefCell<CCtx<'static>> = RefCell::new(CCtx::create());
    static DECOMPRESSOR: RefCell<DCtx<'static>> = RefCell::new(DCtx::create());
}

pub(crate) struct Dictionary {
    for_compressing: CDict<'static>,
    for_decompressing: DDict<'static>,
}

impl Dictionary {
    /// It is `None` if the bytes are not what [`train`] gives.
    pub(crate) fn new(bytes: &[u8]) -> Option<Self> {
        zstd_safe::get_dict_id_from_dict(bytes)?;
        Some(Self {
            for_compressing: CDict::try_create(bytes, LEVEL)?,
            for_decompressing: DDict::try_create(bytes)?,
        })
    }
}

pub(crate) fn ensure_available() -> Result<()> {
    Ok(())
}

/// Makes a dictionary from samples that lie end to end. It takes milliseconds, so keep it off the workers.
pub(crate) fn train(samples: &[u8], lens: &[usize]) -> Option<Vec<u8>> {
    let mut dictionary = Vec::with_capacity(MAX_DICTIONARY_LEN);
    zstd_safe::train_from_buffer(&mut dictionary, samples, lens).ok()?;
    // Every frame repeats the id in the dictionary's header, and this one takes a single byte there.
    dictionary.get_mut(4..8)?.copy_from_slice(&1u32.to_le_bytes());
    Some(dictionary)
}

/// The stored form of `value`, unless that would gain too little.
pub(crate) fn compress(value: &[u8], dictionary: Option<(u32, &Dictionary)>) -> Option<Vec<u8>> {
    let mut frame = Vec::with_capacity(zstd_safe::compress_bound(value.len()));
    let compress = |context: &RefCell<CCtx<'static>>| match dictionary {
        Some((_, it)) => {
            context.borrow_mut().compress_using_cdict(&mut frame, value, &it.for_compressing)
        }
        None => context.borrow_mut().compress(&mut frame, value, LEVEL),
    };
    COMPRESSOR.try_with(compress).ok()?.ok()?;
    let mut number = Vec::new();
    number.put_varint(dictionary.map_or(0, |(number, _)| number.into()));
    frame.splice(..MAGIC.len(), number);
    (frame.len() <= value.len() - value.len() / LEAST_GAIN).then_some(frame)
}

/// The value whose stored form has `rest` after the number, or `None` if that is damaged.
pub(crate) fn decompress(rest: &[u8], dictionary: Option<&Dictionary>) -> Option<Vec<u8>> {
    let frame = [&MAGIC, rest].concat();
    let len = usize::try_from(zstd_safe::get_frame_content_size(&frame).ok()??).ok()?;
    let mut value = Vec::with_capacity(Some(len).filter(|len| VALUE_LENS.contains(len))?);
    let mut decompress = |context: &mut DCtx<'_>| match dictionary {
        Some(it) => context.decompress_using_ddict(&mut value, &frame, &it.for_decompressing),
        None => context.decompress(&mut value, &frame),
    };
    // The thread's own context is gone if this runs in the destructor of another thread-local value.
    let written = DECOMPRESSOR.try_with(|context| decompress(&mut context.borrow_mut()));
    let written = written.unwrap_or_else(|_| decompress(&mut DCtx::create()));
    (written == Ok(len)).then_some(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_damaged_value_is_refused_or_keeps_within_the_longest_length() {
        let value = b"to be, or not to be, that is the question; ".repeat(3000);
        let stored = compress(&value, None).unwrap();
        assert_eq!((stored[0], decompress(&stored[1..], None)), (0, Some(value)));
        let mut refusals = 0;
        for bit in 8..8 * stored.len() {
            let mut damaged = stored.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            let read = decompress(&damaged[1..], None);
            assert!(read.as_ref().is_none_or(|read| VALUE_LENS.contains(&read.capacity())));
            refusals += usize::from(read.is_none());
            assert_eq!(decompress(&stored[1..bit / 8], None), None);
        }
        assert!(refusals > stored.len());

        let mut bomb = Vec::with_capacity(4096);
        zstd_safe::compress(&mut bomb, &vec![0; 8 << 20], LEVEL).unwrap();
        assert_eq!(decompress(&bomb[MAGIC.len()..], None), None);
    }
}
