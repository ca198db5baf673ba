//! Reads an LMDB file without LMDB, which trusts every bit and can crash or hang on a wrong one.
//!
//! This knows just enough of data format 1 to list a named database's entries. Anything else, be it
//! damage or another format, is an error, and the store is then rebuilt.

use super::{Key, StoreError, Value};
use crate::disk::{DiskFile, read_if_present};

/// Page numbers, sizes and pointers are all of the machine's width and byte order.
const WORD: usize = size_of::<usize>();
const PAGE_HEADER: usize = WORD + 8;
const NODE_HEADER: usize = 8;
/// A database's record ends with its root page.
const ROOT_IN_RECORD: usize = 8 + 4 * WORD;
/// After a meta page's magic, version, address and map size: two databases' records.
const FREE_RECORD: usize = PAGE_HEADER + 8 + 2 * WORD;
const MAIN_RECORD: usize = FREE_RECORD + ROOT_IN_RECORD + WORD;
const TRANSACTION_ID: usize = MAIN_RECORD + ROOT_IN_RECORD + 2 * WORD;
const MAGIC: u32 = 0xbeef_c0de;
const NO_PAGE: usize = usize::MAX;
const BRANCH_PAGE: u16 = 1;
const LEAF_PAGE: u16 = 2;
/// Marks a node whose value is on pages of its own.
const OVERFLOWS: u16 = 1;
const MAX_DEPTH: usize = 32;
/// Far above any value that execution stores.
const MAX_VALUE_BYTES: usize = 64 << 20;

/// A file as its newest transaction left it.
pub(super) struct LmdbFile {
    file: Box<dyn DiskFile>,
    page_bytes: usize,
    main_root: usize,
}

/// One database's entries. Keys must ascend, so no loop in the tree is followed twice.
pub(super) struct Walk<'a> {
    file: &'a LmdbFile,
    /// From the root down: each page, and how many of its nodes have been visited.
    path: Vec<(Vec<u8>, usize)>,
    last_key: Option<Key>,
    /// A good tree uses no byte of the file twice, so it cannot yield more than the file holds.
    unread: u64,
}

fn damaged() -> StoreError {
    StoreError::Damaged("the store's file".into())
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> Result<[u8; N], StoreError> {
    bytes.get(at..).and_then(<[u8]>::first_chunk).copied().ok_or_else(damaged)
}

fn short(bytes: &[u8], at: usize) -> Result<u16, StoreError> {
    field(bytes, at).map(u16::from_ne_bytes)
}

fn long(bytes: &[u8], at: usize) -> Result<u32, StoreError> {
    field(bytes, at).map(u32::from_ne_bytes)
}

fn word(bytes: &[u8], at: usize) -> Result<usize, StoreError> {
    field(bytes, at).map(usize::from_ne_bytes)
}

fn node_count(page: &[u8]) -> Result<usize, StoreError> {
    Ok(usize::from(short(page, WORD + 4)?).saturating_sub(PAGE_HEADER) / 2)
}

impl LmdbFile {
    pub fn open(file: Box<dyn DiskFile>) -> Result<LmdbFile, StoreError> {
        let mut opened = LmdbFile { file, page_bytes: 0, main_root: NO_PAGE };
        let first = opened.read(0, 0, TRANSACTION_ID + WORD)?;
        opened.page_bytes = long(&first, FREE_RECORD)? as usize;
        let second = opened.read(1, 0, first.len())?;
        let is_newer = word(&second, TRANSACTION_ID)? > word(&first, TRANSACTION_ID)?;
        let meta = if is_newer { second } else { first };
        let known = (long(&meta, PAGE_HEADER)?, long(&meta, PAGE_HEADER + 4)?) == (MAGIC, 1);
        if !known || opened.page_bytes > 1 << 16 {
            return Err(damaged());
        }
        opened.main_root = word(&meta, MAIN_RECORD + ROOT_IN_RECORD)?;
        Ok(opened)
    }

    /// The entries of the database `name`; none if there is no such database.
    pub fn entries(&self, name: &str) -> Result<Walk<'_>, StoreError> {
        for entry in self.walk(self.main_root)? {
            let (key, record) = entry?;
            if *key == *name.as_bytes() {
                return self.walk(word(&record, ROOT_IN_RECORD)?);
            }
        }
        self.walk(NO_PAGE)
    }

    fn walk(&self, root: usize) -> Result<Walk<'_>, StoreError> {
        let mut walk =
            Walk { file: self, path: Vec::new(), last_key: None, unread: self.file.size()? };
        if root != NO_PAGE {
            walk.descend(root)?;
        }
        Ok(walk)
    }

    fn read(&self, page: usize, skip: usize, length: usize) -> Result<Vec<u8>, StoreError> {
        let offset = page as u128 * self.page_bytes as u128 + skip as u128;
        if offset >= 1 << 62 || length > MAX_VALUE_BYTES {
            return Err(damaged());
        }
        read_if_present(&*self.file, offset as u64, length)?.ok_or_else(damaged)
    }
}

impl Walk<'_> {
    fn read(&mut self, page: usize, skip: usize, length: usize) -> Result<Vec<u8>, StoreError> {
        self.unread = self.unread.checked_sub(length as u64).ok_or_else(damaged)?;
        self.file.read(page, skip, length)
    }

    fn descend(&mut self, number: usize) -> Result<(), StoreError> {
        let page = self.read(number, 0, self.file.page_bytes)?;
        if word(&page, 0)? != number || node_count(&page)? == 0 || self.path.len() == MAX_DEPTH {
            return Err(damaged());
        }
        self.path.push((page, 0));
        Ok(())
    }

    fn step(&mut self) -> Result<Option<(Key, Value)>, StoreError> {
        while let Some((page, visited)) = self.path.last_mut() {
            if *visited == node_count(page)? {
                self.path.pop();
                continue;
            }
            let start = short(page, PAGE_HEADER + 2 * *visited)?;
            let node = page.get(start.into()..).ok_or_else(damaged)?;
            *visited += 1;
            // In a leaf the value's length, and in a branch the low half of a page number.
            let (size, flags) = (long(node, 0)? as usize, short(node, 4)?);
            match short(page, WORD + 2)? & (BRANCH_PAGE | LEAF_PAGE) {
                BRANCH_PAGE => self.descend((u64::from(flags) << 32) as usize | size)?,
                LEAF_PAGE => {
                    let key_end = NODE_HEADER + usize::from(short(node, 6)?);
                    let key = Key::from(node.get(NODE_HEADER..key_end).ok_or_else(damaged)?);
                    let value = if flags & OVERFLOWS == 0 {
                        node[key_end..].get(..size).ok_or_else(damaged)?.into()
                    } else {
                        let first_page = word(node, key_end)?;
                        self.read(first_page, PAGE_HEADER, size)?.into()
                    };
                    if self.last_key.replace(key.clone()).is_some_and(|last| last >= key) {
                        return Err(damaged());
                    }
                    return Ok(Some((key, value)));
                }
                _ => return Err(damaged()),
            }
        }
        Ok(None)
    }
}

impl Iterator for Walk<'_> {
    type Item = Result<(Key, Value), StoreError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.step().inspect_err(|_| self.path.clear()).transpose()
    }
}
