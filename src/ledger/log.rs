//! Checksummed records in numbered segment files.

use super::LedgerError;
use super::cold::{ColdFolder, cold_name};
use super::records::Kind;
use super::scan::Scan;
use crate::crypto::{Digest, decode, encode, encode_into};
use crate::disk::{Disk, DiskFile, read_if_present, used_length};
use crate::protocol::Salt;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

const MAGIC: [u8; 8] = *b"iaccflog";
/// Magic, version, salt and checksum. A segment starts with two copies.
const PREAMBLE_BYTES: usize = 36;
pub(super) const FIRST_RECORD: usize = 2 * PREAMBLE_BYTES;
const MARK: [u8; 3] = [0xd1, 0xac, 0xcf];
/// Mark, kind, length, the payload's checksum, and a checksum of those.
pub(super) const FRAME_BYTES: usize = 24;
pub(super) const MAX_SEGMENT_BYTES: u64 = 1 << 30;
/// More zeros in a row than a tail or a handover can hold.
pub(super) const HOLE_BYTES: usize = 96;
/// Zeros written ahead of the records. A sync into them changes no length or extent, and so is cheaper.
const ROOM_BYTES: u64 = 64 << 10;
/// Larger groups would use the room up too soon to repay writing it.
const SMALL_GROUP_BYTES: usize = 8 << 10;
const PAGE: [u8; 4096] = [0; 4096];
const BEING_WRITTEN: &str = "segment.tmp";
/// An empty file, whose name ends with the number of the newest segment. Without it, a log that had
/// lost that segment would look whole.
const NEWEST: &str = "newest-";
/// An empty file, which says that the log has a cold folder already.
const HAS_COLD_FOLDER: &str = "has-cold-folder";

/// A segment's version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Format {
    /// What release 0.1.0 reads.
    First = 1,
    /// It may hold short records and, until it is sealed, end in zeros.
    Second = 2,
    /// A stub, which has only the preambles. Its records are in the cold folder. Its number leaves
    /// the next ones to later formats.
    Moved = 256,
}

/// Where a record starts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    /// The file's number.
    pub segment: u32,
    /// In bytes.
    pub offset: u32,
}

impl std::fmt::Display for Position {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(formatter, "{} at byte {}", file_name(self.segment), self.offset)
    }
}

/// The segments, of which the last is open for appending.
pub(super) struct Log {
    disk: Arc<dyn Disk>,
    /// Secret, and in every frame's checksum, so that no client's bytes can pass for a record.
    salt: Salt,
    segment: u32,
    format: Format,
    file: Arc<dyn DiskFile>,
    /// Where a stub leads. The ledger writer's own log has none, and so can never wait for it.
    cold: Option<Arc<ColdFolder>>,
    written: u64,
    /// Where the zeros that were written ahead end.
    room_end: u64,
    buffer: Vec<u8>,
    /// The segment that the folder names as the newest. Format 1 names none.
    named: Option<u32>,
}

fn file_name(segment: u32) -> String {
    format!("{segment:08}.log")
}

pub(super) fn missing(segment: u32) -> String {
    format!("ledger segment {} is missing or empty", file_name(segment))
}

pub(super) fn checksum(bytes: &[u8]) -> u64 {
    Digest::of_parts(&[bytes]).prefix()
}

fn preambles(salt: Salt, format: Format) -> Vec<u8> {
    let fields = encode(&(MAGIC, format as u32, salt));
    [&fields[..], &checksum(&fields).to_le_bytes()].concat().repeat(2)
}

fn read_preamble(segment: u32, file: &dyn DiskFile) -> Result<(Salt, Format), LedgerError> {
    let problem = |text: String| LedgerError::Segment(file_name(segment), text);
    let bytes = read_if_present(file, 0, FIRST_RECORD)?.unwrap_or_default();
    let intact = bytes.chunks(PREAMBLE_BYTES).find_map(|copy| {
        let (magic, version, salt, sum): ([u8; 8], u32, Salt, u64) = decode(copy).ok()?;
        (magic == MAGIC && sum == checksum(&copy[..PREAMBLE_BYTES - 8])).then_some((version, salt))
    });
    let (version, salt) = intact
        .ok_or_else(|| problem("it is not an iaccf ledger, or its start is destroyed".into()))?;
    match version {
        1 => Ok((salt, Format::First)),
        2 => Ok((salt, Format::Second)),
        256 => Ok((salt, Format::Moved)),
        _ => Err(problem(format!(
            "format version {version} is not supported: this iaccf reads versions 1 and 2; use a release that knows it"
        ))),
    }
}

/// No sealed segment is as short as a stub, so a stub is known even with both preambles damaged.
fn is_stub(segment: u32, file: &dyn DiskFile) -> Result<bool, LedgerError> {
    Ok(match read_preamble(segment, file) {
        Ok((_, format)) => format == Format::Moved,
        Err(LedgerError::Segment(..)) => file.size()? == FIRST_RECORD as u64,
        Err(other) => return Err(other),
    })
}

/// The id that a log's salt gives it.
fn id_of(salt: Salt) -> u64 {
    checksum(&encode(&(MAGIC, salt)))
}

/// What the start of a segment's file says, which is all that an export needs to know.
pub(crate) struct Outline {
    /// Tells its log from any other.
    pub log: u64,
    /// If it is a stub, the name of its cold file.
    pub cold_name: Option<String>,
}

impl Outline {
    pub fn of(segment: u32, file: &dyn DiskFile) -> Result<Outline, LedgerError> {
        let (salt, format) = read_preamble(segment, file)?;
        let log = id_of(salt);
        Ok(Outline { log, cold_name: (format == Format::Moved).then(|| cold_name(log, segment)) })
    }
}

impl Log {
    /// Writes an empty log.
    pub fn create(disk: &dyn Disk, salt: Salt) -> Result<(), LedgerError> {
        install_segment(disk, 0, &preambles(salt, Format::First)).map(drop)
    }

    /// Opens the last segment.
    pub fn open(disk: Arc<dyn Disk>) -> Result<Log, LedgerError> {
        let names = disk.list()?;
        let numbers: Vec<u32> =
            names.iter().filter_map(|name| name.strip_suffix(".log")?.parse().ok()).collect();
        let missing =
            (0..).find(|number| numbers.get(*number as usize) != Some(number)).unwrap_or(0);
        if numbers.is_empty() || (missing as usize) < numbers.len() {
            return Err(LedgerError::DataGone(self::missing(missing)));
        }
        // No segment is ever empty. Whether this one is a stray or a loss is for `lost_segment` to say.
        let is_empty = missing > 1 && disk.open(&file_name(missing - 1))?.size()? == 0;
        let segment = missing - 1 - u32::from(is_empty);
        let file = disk.open(&file_name(segment))?;
        let (salt, format) = read_preamble(segment, &*file)?;
        Ok(Log {
            salt,
            format,
            written: file.size()?,
            room_end: 0,
            disk,
            segment,
            file: file.into(),
            cold: None,
            buffer: Vec::new(),
            named: names.iter().filter_map(|name| name.strip_prefix(NEWEST)?.parse().ok()).max(),
        })
    }

    /// Has reads follow stubs into the cold folder on `disk`, or stop at them.
    pub fn reach(&mut self, disk: Option<Arc<dyn Disk>>) {
        self.cold = disk.map(|disk| Arc::new(ColdFolder::new(disk, self.id())));
    }

    /// What is synced, for reading on another thread.
    pub fn view(&self, cold: Arc<ColdFolder>) -> Log {
        let (disk, file) = (self.disk.clone(), self.file.clone());
        Log { disk, file, cold: Some(cold), buffer: Vec::new(), ..*self }
    }

    /// Has a view end with the last sealed segment, if there is one.
    pub fn end_at_sealed(&mut self) -> Result<(), LedgerError> {
        self.segment = self.segment.saturating_sub(1);
        self.file = self.disk.open(&file_name(self.segment))?.into();
        Ok(())
    }

    /// Tells this log from any other, without giving the salt away.
    pub fn id(&self) -> u64 {
        id_of(self.salt)
    }

    pub fn has_named_cold_folder(&self) -> Result<bool, LedgerError> {
        match self.disk.open(HAS_COLD_FOLDER) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(false),
            other => Ok(other.map(|_| true)?),
        }
    }

    pub fn name_cold_folder(&self) -> std::io::Result<()> {
        self.disk.open_or_create(HAS_COLD_FOLDER).map(drop)
    }

    /// Whether a stub stands for `segment`.
    pub fn is_moved(&self, segment: u32) -> Result<bool, LedgerError> {
        self.leads_away(segment, &*self.disk.open(&file_name(segment))?)
    }

    fn leads_away(&self, segment: u32, file: &dyn DiskFile) -> Result<bool, LedgerError> {
        if segment == self.segment {
            Ok(self.format == Format::Moved)
        } else {
            is_stub(segment, file)
        }
    }

    /// The name that `segment` has in the cold folder.
    pub fn cold_name(&self, segment: u32) -> String {
        cold_name(self.id(), segment)
    }

    fn cold(&self, segment: u32) -> Result<&ColdFolder, LedgerError> {
        self.cold
            .as_deref()
            .ok_or_else(|| LedgerError::Unavailable { segment, cause: "it is not at hand".into() })
    }

    /// The bytes that `segment` takes on the first disk.
    pub fn size_of(&self, segment: u32) -> Result<u64, LedgerError> {
        Ok(self.disk.open(&file_name(segment))?.size()?)
    }

    /// Puts a stub in the place of a sealed segment, unless a sound one is there.
    pub fn install_stub(&self, segment: u32) -> Result<(), LedgerError> {
        let stub = preambles(self.salt, Format::Moved);
        let found = read_if_present(&*self.disk.open(&file_name(segment))?, 0, FIRST_RECORD)?;
        if found.as_ref() == Some(&stub) { Ok(()) } else { self.install(segment, &stub) }
    }

    /// Replaces a sealed segment, all at once or not at all.
    pub fn install(&self, segment: u32, bytes: &[u8]) -> Result<(), LedgerError> {
        install_segment(&*self.disk, segment, bytes).map(drop)
    }

    /// A segment with the records of `scan` in their places, and the gaps marked as lost.
    pub fn rebuild(&self, segment: u32, scan: &Scan) -> Vec<u8> {
        let mut bytes = preambles(self.salt, Format::Second);
        let push = |bytes: &mut Vec<u8>, kind, payload: &[u8]| {
            bytes.extend(self.frame(
                kind,
                Position { segment, offset: bytes.len() as u32 },
                payload,
            ));
            bytes.extend_from_slice(payload);
        };
        let skip_to = |bytes: &mut Vec<u8>, offset: u32| {
            if let Some(gap) = (offset as usize).checked_sub(bytes.len() + FRAME_BYTES) {
                push(bytes, Kind::Void, &vec![0; gap]);
            }
            bytes.resize(offset as usize, 0);
        };
        for (kind, at, payload) in scan.records().filter(|record| record.0 != Kind::Void) {
            skip_to(&mut bytes, at.offset);
            push(&mut bytes, kind, payload);
        }
        skip_to(&mut bytes, scan.end);
        bytes
    }

    /// Says how the log is cut short, if the folder shows that a segment followed the open one.
    pub fn lost_segment(&self, segment_bytes: u64) -> Option<String> {
        let next = self.disk.open(&file_name(self.segment + 1)).and_then(|file| file.size()).ok();
        let was_started = match self.named {
            Some(named) => named > self.segment,
            None => next.is_some() && self.size() >= segment_bytes,
        };
        // A running replica may have started it just now.
        (was_started && next.is_none_or(|size| size == 0)).then(|| missing(self.segment + 1))
    }

    /// Names the open segment as the newest.
    pub fn name_newest(&mut self) -> Result<(), LedgerError> {
        let name = |segment: u32| format!("{NEWEST}{segment:08}");
        match self.named.replace(self.segment) {
            Some(named) if named == self.segment => {}
            Some(named) => self.disk.rename(&name(named), &name(self.segment))?,
            None => drop(self.disk.open_or_create(&name(self.segment))?),
        }
        Ok(())
    }

    /// Makes what can be read durable, before anything acts on it. Returns where the records end.
    ///
    /// After a failed sync Linux keeps the pages but marks them clean, so a later sync alone would
    /// write nothing. A failure is fatal, so only the last group can be in that state.
    pub fn write_end_again(&self) -> Result<Position, LedgerError> {
        let scan = self.scan(self.segment)?;
        let mut promises = scan.records.iter().filter(|record| record.0.is_promises());
        let start = promises.nth_back(Kind::Promises.copies()).map_or(0, |record| record.2.end);
        if let Some(last_group) = scan.bytes.get(start..scan.end as usize) {
            self.overwrite(Position { segment: self.segment, offset: start as u32 }, last_group)?;
        }
        Ok(Position { segment: self.segment, offset: scan.end })
    }

    /// The number of the open segment.
    pub fn segment(&self) -> u32 {
        self.segment
    }

    /// That of the open segment.
    pub fn format(&self) -> Format {
        self.format
    }

    /// Where the next record will start.
    pub fn end(&self) -> Position {
        Position { segment: self.segment, offset: self.size() as u32 }
    }

    /// Where what the next sync writes starts.
    pub fn group_start(&self) -> Position {
        Position { segment: self.segment, offset: self.written as u32 }
    }

    /// The length of the open segment.
    pub fn size(&self) -> u64 {
        self.written + self.buffer.len() as u64
    }

    /// Whether the log is as `create` left it.
    pub fn is_unused(&self) -> bool {
        self.segment == 0 && self.size() == FIRST_RECORD as u64
    }

    /// Whether anything was appended since the last sync.
    pub fn is_dirty(&self) -> bool {
        !self.buffer.is_empty()
    }

    /// Appends a record in as many copies as its kind takes, and says where the first starts.
    pub fn append<T: Serialize>(&mut self, kind: Kind, value: &T) -> Position {
        let first = self.end();
        for _ in 0..kind.copies() {
            self.append_once(kind, value);
        }
        first
    }

    /// Appends one copy of a record, and says where it starts.
    pub fn append_once<T: Serialize>(&mut self, kind: Kind, value: &T) -> Position {
        let (start, position) = (self.buffer.len(), self.end());
        self.buffer.extend([0; FRAME_BYTES]);
        encode_into(&mut self.buffer, value);
        let frame = self.frame(kind, position, &self.buffer[start + FRAME_BYTES..]);
        self.buffer[start..start + FRAME_BYTES].copy_from_slice(&frame);
        position
    }

    /// Makes everything appended durable. Room is never made past `segment_bytes`, so none is left
    /// when the segment is sealed.
    pub fn sync(&mut self, segment_bytes: u64) -> Result<(), LedgerError> {
        self.file.write(self.written, &self.buffer)?;
        let is_small = self.buffer.len() <= SMALL_GROUP_BYTES;
        if self.format == Format::Second && is_small && self.size() > self.room_end {
            self.make_room((self.size() + 1).next_multiple_of(ROOM_BYTES).min(segment_bytes))?;
        }
        self.file.sync()?;
        self.written = self.size();
        self.buffer.clear();
        Ok(())
    }

    /// Page by page, since Linux keeps one large write as one large page, which is slower to sync.
    fn make_room(&mut self, end: u64) -> Result<(), LedgerError> {
        self.room_end = self.size();
        while self.room_end < end {
            let next = (self.room_end + 1).next_multiple_of(PAGE.len() as u64).min(end);
            self.file.write(self.room_end, &PAGE[..(next - self.room_end) as usize])?;
            self.room_end = next;
        }
        Ok(())
    }

    /// Starts segment `number` with the records that `fill` appends, all at once or not at all.
    pub fn start_segment(
        &mut self,
        number: u32,
        format: Format,
        fill: impl FnOnce(&mut Log),
    ) -> Result<(), LedgerError> {
        (self.segment, self.format, self.room_end) = (number, format, 0);
        (self.written, self.buffer) = (0, preambles(self.salt, format));
        fill(self);
        self.file = install_segment(&*self.disk, number, &self.buffer)?.into();
        self.written = std::mem::take(&mut self.buffer).len() as u64;
        self.name_newest()
    }

    /// Drops a torn tail, and any room.
    pub fn cut(&mut self, end: u32) -> Result<(), LedgerError> {
        let used = match self.format {
            Format::First => self.written,
            Format::Second | Format::Moved => used_length(&*self.file, self.written)?,
        };
        if used > end.into() {
            tracing::warn!(
                "dropped a torn write of {} bytes from ledger segment {}; nothing that was sent depended on it",
                used - u64::from(end),
                Position { segment: self.segment, offset: end }
            );
        }
        (self.written, self.room_end) = (end.into(), 0);
        self.file.truncate(self.written)?;
        Ok(self.file.sync()?)
    }

    /// The synced record at `position`, or `None` if it is damaged.
    pub fn read(&self, position: Position) -> Result<Option<(Kind, Vec<u8>)>, LedgerError> {
        if position.segment > self.segment {
            return Ok(None);
        }
        let older = (position.segment != self.segment)
            .then(|| self.disk.open(&file_name(position.segment)))
            .transpose()?;
        let (file, offset) = (older.as_deref().unwrap_or(&*self.file), u64::from(position.offset));
        let frame = read_if_present(file, offset, FRAME_BYTES)?
            .and_then(|bytes| self.parse_frame(position, &bytes));
        if frame.is_none() && self.leads_away(position.segment, file)? {
            return self.cold(position.segment)?.read(position);
        }
        let Some((kind, length, sum)) = frame else { return Ok(None) };
        Ok(read_if_present(file, offset + FRAME_BYTES as u64, length)?
            .filter(|payload| checksum(payload) == sum)
            .map(|payload| (kind, payload)))
    }

    /// Reads a whole segment.
    pub fn scan(&self, segment: u32) -> Result<Scan, LedgerError> {
        let file = self.disk.open(&file_name(segment))?;
        if self.leads_away(segment, &*file)? {
            return self.cold(segment)?.scan(segment);
        }
        let size = file.size()?;
        if size > MAX_SEGMENT_BYTES {
            return Err(LedgerError::Segment(
                file_name(segment),
                "it is far larger than any that iaccf writes".into(),
            ));
        }
        let used = used_length(&*file, size)? as usize;
        let mut bytes = file.read(0, used)?;
        bytes.resize(size as usize, 0);
        let usual = if self.format == Format::Moved { Format::Second } else { self.format };
        let format = read_preamble(segment, &*file).map_or(usual, |(_, format)| format);
        let damaged_preamble = !bytes.starts_with(&preambles(self.salt, format));
        let mut scan = Scan {
            bytes,
            format,
            records: Vec::new(),
            damaged: Vec::new(),
            damaged_preamble,
            end: FIRST_RECORD as u32,
            unreadable_promises: 0,
        };
        let (mut offset, mut hashed) = (FIRST_RECORD, 0);
        while let Some(frame) =
            scan.bytes.get(offset..offset + FRAME_BYTES).filter(|_| offset < used)
        {
            let position = Position { segment, offset: offset as u32 };
            let frame = self.parse_frame(position, frame).map(|(kind, length, sum)| {
                (kind, offset + FRAME_BYTES..offset + FRAME_BYTES + length, sum)
            });
            offset += 1;
            let Some((kind, payload, sum)) = frame else { continue };
            hashed += payload.len().min(scan.bytes.len() - payload.start);
            if hashed > 4 * scan.bytes.len() {
                return Err(LedgerError::Segment(file_name(segment), "its records overlap".into()));
            }
            match scan.bytes.get(payload.clone()).map(checksum) {
                Some(found) if found == sum => {
                    if scan.end < position.offset {
                        scan.damaged.push(scan.end..position.offset);
                    }
                    if kind.is_promises() {
                        scan.unreadable_promises = 0;
                    }
                    (offset, scan.end) = (payload.end, payload.end as u32);
                    scan.records.push((kind, position, payload));
                }
                Some(_) if kind.is_promises() => scan.unreadable_promises += 1,
                _ => {}
            }
        }
        Ok(scan)
    }

    /// Marks what `scan` found damaged as reported. The bytes after each new frame stay as they are.
    pub fn mark_damage(&self, segment: u32, scan: &Scan) -> Result<(), LedgerError> {
        if scan.damaged_preamble {
            self.overwrite(Position { segment, offset: 0 }, &preambles(self.salt, scan.format))?;
        }
        for stretch in &scan.damaged {
            let position = Position { segment, offset: stretch.start };
            if let Some(payload) =
                scan.bytes.get(stretch.start as usize + FRAME_BYTES..stretch.end as usize)
            {
                self.overwrite(position, &self.frame(Kind::Void, position, payload))?;
            }
        }
        Ok(())
    }

    /// Writes a damaged record again. `value` must encode to the bytes that were there.
    pub fn restore<T: Serialize>(
        &self,
        kind: Kind,
        position: Position,
        value: &T,
    ) -> Result<(), LedgerError> {
        let payload = encode(value);
        self.overwrite(position, &[self.frame(kind, position, &payload), payload].concat())
    }

    fn overwrite(&self, position: Position, bytes: &[u8]) -> Result<(), LedgerError> {
        let file = self.disk.open(&file_name(position.segment))?;
        file.write(position.offset.into(), bytes)?;
        Ok(file.sync()?)
    }

    fn frame(&self, kind: Kind, position: Position, payload: &[u8]) -> Vec<u8> {
        let fields = (MARK, kind, payload.len() as u32, checksum(payload));
        encode(&(fields, checksum(&encode(&(self.salt, position, fields)))))
    }

    fn parse_frame(&self, position: Position, bytes: &[u8]) -> Option<(Kind, usize, u64)> {
        let (fields, sum): (([u8; 3], Kind, u32, u64), u64) =
            bytes.starts_with(&MARK).then(|| decode(bytes).ok())??;
        (sum == checksum(&encode(&(self.salt, position, fields)))).then_some((
            fields.1,
            fields.2 as usize,
            fields.3,
        ))
    }
}

fn install_segment(
    disk: &dyn Disk,
    number: u32,
    bytes: &[u8],
) -> Result<Box<dyn DiskFile>, LedgerError> {
    let file = disk.open_or_create(BEING_WRITTEN)?;
    file.truncate(0)?;
    file.write(0, bytes)?;
    file.sync()?;
    disk.rename(BEING_WRITTEN, &file_name(number))?;
    Ok(disk.open(&file_name(number))?)
}
