//! One cold file: a segment's records in zstd frames, between two copies of their directory.

use crate::crypto::{decode, encode, encode_into};
use crate::disk::{DiskFile, read_if_present};
use crate::ledger::Position;
use crate::ledger::log::{FIRST_RECORD, FRAME_BYTES, MAX_SEGMENT_BYTES, checksum};
use crate::ledger::records::Kind;
use crate::ledger::scan::Scan;
use serde::{Deserialize, Serialize};
use std::io::{self, Read as _};
use std::ops::Range;

const MAGIC: [u8; 8] = *b"iaccfcld";
const VERSION: u32 = 1;
/// Starts a frame that zstd's own tools pass over.
const SKIPPABLE: u32 = 0x184d_2a50;
/// A block ends with the record that takes it to this size. A receipt costs one or two.
const BLOCK_BYTES: usize = 256 << 10;
const MAX_BLOCK_BYTES: u64 = 256 << 20;
const MAX_DIRECTORY_BYTES: u32 = 1 << 20;
/// A record's kind, offset and length.
const HEAD_BYTES: usize = 9;
/// Hashes and signatures fill a log, and no higher level shrinks those.
const LEVEL: i32 = 1;

/// What a file is, and where its blocks lie. The first and the last block both hold the rare
/// records, which no peer can replace. The rest hold the others, in order.
#[derive(Serialize, Deserialize)]
pub(super) struct Directory {
    log: u64,
    segment: u32,
    /// The length of the segment.
    length: u32,
    blocks: Vec<Block>,
    /// Where the first block starts in the file.
    #[serde(skip)]
    start: u64,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Block {
    /// Where its part of the segment starts.
    from: u32,
    bytes: u32,
    checksum: u64,
}

fn is_rare(kind: Kind) -> bool {
    matches!(kind, Kind::Void | Kind::Summary | Kind::Genesis | Kind::Handover | Kind::Conflict)
}

pub(super) fn flaw(text: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, text.into())
}

/// The file for the records of `scan`, which is `segment` of the log with this id.
pub(super) fn write(log: u64, segment: u32, scan: &Scan) -> io::Result<Vec<u8>> {
    let (mut rare, mut plain) = (Vec::new(), vec![(0, Vec::new())]);
    for (kind, at, payload) in scan.records() {
        if !is_rare(kind) && plain.last().is_some_and(|(_, block)| block.len() >= BLOCK_BYTES) {
            plain.push((at.offset, Vec::new()));
        }
        let last = plain.len() - 1;
        let block = if is_rare(kind) { &mut rare } else { &mut plain[last].1 };
        encode_into(block, &(kind, at.offset, payload.len() as u32));
        block.extend_from_slice(payload);
    }
    let mut compressor = zstd::bulk::Compressor::new(LEVEL)?;
    compressor.include_checksum(true)?;
    let (rare, mut body, mut blocks) = ([(0, rare)], Vec::new(), Vec::new());
    for (from, block) in rare.iter().chain(&plain).chain(&rare) {
        let frame = compressor.compress(block)?;
        blocks.push(Block { from: *from, bytes: frame.len() as u32, checksum: checksum(&frame) });
        body.extend_from_slice(&frame);
    }
    let content =
        encode(&(MAGIC, VERSION, Directory { log, segment, length: scan.end, blocks, start: 0 }));
    let size = content.len() as u32 + 12;
    let frame =
        [encode(&(SKIPPABLE, size)), encode(&(checksum(&content), size))].join(&content[..]);
    Ok([&frame[..], &body, &frame].concat())
}

impl Directory {
    /// Reads the first copy that is intact.
    pub fn read(file: &dyn DiskFile, log: u64, segment: u32) -> io::Result<Directory> {
        let found = match Directory::copy(file, true)? {
            Some(found) => found,
            None => Directory::copy(file, false)?
                .ok_or_else(|| flaw("it is not a cold file, or both of its ends are destroyed"))?,
        };
        if (found.log, found.segment) != (log, segment) {
            return Err(flaw("it holds another segment, or another replica's"));
        }
        let inner = found.blocks.get(1..found.blocks.len().saturating_sub(1)).unwrap_or_default();
        let is_sound = u64::from(found.length) <= MAX_SEGMENT_BYTES
            && inner.first().is_some_and(|block| block.from == 0)
            && inner.is_sorted_by(|one, next| one.from < next.from)
            && inner.iter().all(|block| block.from < found.length)
            && found.blocks.iter().all(|block| u64::from(block.bytes) <= MAX_BLOCK_BYTES);
        if is_sound { Ok(found) } else { Err(flaw("its directory makes no sense")) }
    }

    fn copy(file: &dyn DiskFile, is_first: bool) -> io::Result<Option<Directory>> {
        let end = file.size()?;
        let size = read_if_present(file, if is_first { 4 } else { end.saturating_sub(4) }, 4)?;
        let size = size.and_then(|bytes| decode::<u32>(&bytes).ok());
        let Some(size) = size.filter(|size| (24..=MAX_DIRECTORY_BYTES).contains(size)) else {
            return Ok(None);
        };
        let whole = u64::from(size) + 8;
        let at = if is_first { 0 } else { end.saturating_sub(whole) };
        let Some(frame) = read_if_present(file, at, whole as usize)? else { return Ok(None) };
        let content = &frame[8..frame.len() - 12];
        if !frame.starts_with(&encode(&(SKIPPABLE, size, MAGIC)))
            || !frame.ends_with(&encode(&(checksum(content), size)))
        {
            return Ok(None);
        }
        match decode::<u32>(&content[8..12]) {
            Ok(VERSION) => {
                Ok(decode(&content[12..]).ok().map(|found| Directory { start: whole, ..found }))
            }
            other => Err(flaw(format!(
                "format version {} is not supported; use a release that knows it",
                other.unwrap_or_default()
            ))),
        }
    }

    /// The number of the block that has the batch, tail or commit at `offset`.
    pub fn block_of(&self, offset: u32) -> usize {
        self.blocks[1..self.blocks.len() - 1].partition_point(|block| block.from <= offset)
    }

    /// The part of the segment that block `number` is about.
    pub fn span(&self, number: usize) -> Range<u32> {
        let is_followed = number > 0 && number + 2 < self.blocks.len();
        self.blocks[number].from..if is_followed {
            self.blocks[number + 1].from
        } else {
            self.length
        }
    }

    /// The records of block `number`, or `None` if it is damaged.
    pub fn block(&self, file: &dyn DiskFile, number: usize) -> io::Result<Option<Scan>> {
        let before: u64 = self.blocks[..number].iter().map(|block| u64::from(block.bytes)).sum();
        let (block, span) = (self.blocks[number], self.span(number));
        let is_there = self.start + before + u64::from(block.bytes) <= file.size()?;
        let frame =
            is_there.then(|| file.read(self.start + before, block.bytes as usize)).transpose()?;
        let Some(frame) = frame.filter(|frame| checksum(frame) == block.checksum) else {
            return Ok(None);
        };
        let (mut bytes, most) = (Vec::new(), MAX_BLOCK_BYTES.min(span.len() as u64));
        let unpacked =
            zstd::Decoder::with_buffer(&frame[..])?.take(most + 1).read_to_end(&mut bytes);
        Ok(unpacked.ok().filter(|size| *size as u64 <= most).and_then(|_| self.parse(bytes, span)))
    }

    fn parse(&self, bytes: Vec<u8>, span: Range<u32>) -> Option<Scan> {
        let (mut records, mut at) = (Vec::new(), 0);
        let mut free = FIRST_RECORD.max(span.start as usize);
        while at < bytes.len() {
            let (kind, offset, length): (Kind, u32, u32) =
                decode(bytes.get(at..at + HEAD_BYTES)?).ok()?;
            let payload = at + HEAD_BYTES..at + HEAD_BYTES + length as usize;
            let end = offset as usize + FRAME_BYTES + payload.len();
            if (offset as usize) < free || end > span.end as usize || payload.end > bytes.len() {
                return None;
            }
            (at, free) = (payload.end, end);
            records.push((kind, Position { segment: self.segment, offset }, payload));
        }
        Some(Scan::thinned(bytes, records, self.length))
    }

    /// All the records that are left. Any damage, even to a spare copy, is among the scan's.
    pub fn scan(&self, file: &dyn DiskFile) -> io::Result<Scan> {
        let last = self.blocks.len() - 1;
        let (mut bytes, mut records, mut damaged) = (Vec::new(), Vec::new(), Vec::new());
        let mut has_rare = false;
        for number in 0..=last {
            let Some(block) = self.block(file, number)? else {
                damaged.push(self.span(number));
                continue;
            };
            if (number == 0 || number == last) && std::mem::replace(&mut has_rare, true) {
                continue;
            }
            for (kind, at, payload) in block.records() {
                records.push((kind, at, bytes.len()..bytes.len() + payload.len()));
                bytes.extend_from_slice(payload);
            }
        }
        records.sort_by_key(|record| record.1);
        let end = |record: &(Kind, Position, Range<usize>)| {
            record.1.offset as usize + FRAME_BYTES + record.2.len()
        };
        if !records.is_sorted_by(|one, next| end(one) <= next.1.offset as usize) {
            return Err(flaw("its records overlap"));
        }
        let mut scan = Scan::thinned(bytes, records, self.length);
        scan.damaged = damaged;
        scan.damaged_preamble =
            Directory::copy(file, true)?.is_none() || Directory::copy(file, false)?.is_none();
        Ok(scan)
    }
}
