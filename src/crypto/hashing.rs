//! SHA-256 of bytes that come in small pieces. A call takes five hashes of a block or two each, and
//! feeding those piecemeal to a stream costs as much as compressing them.

use sha2::block_api::compress256;
use sha2::{Digest as _, Sha256};
use std::io::{self, Write};

const BLOCK: usize = 64;
const GATHERED_BLOCKS: usize = 3;
/// The least that follows a message in its last block: a byte with one bit set, and the length.
const PADDING: usize = 9;
/// From FIPS 180-4, section 5.3.3.
const FIRST_STATE: [u32; 8] = [
    0x6a09e667, 0xbb67ae85, 0x3c6ef372, 0xa54ff53a, 0x510e527f, 0x9b05688c, 0x1f83d9ab, 0x5be0cd19,
];

pub(super) struct Hashing {
    /// Zeros follow the first `length` bytes, unless there is a stream.
    gathered: [[u8; BLOCK]; GATHERED_BLOCKS],
    length: usize,
    /// Has all the earlier bytes of a message that is too long to gather.
    stream: Option<Sha256>,
}

impl Hashing {
    #[inline]
    pub fn new() -> Hashing {
        Hashing { gathered: [[0; BLOCK]; GATHERED_BLOCKS], length: 0, stream: None }
    }

    #[inline(always)]
    pub fn add(&mut self, bytes: &[u8]) {
        let room = &mut self.gathered.as_flattened_mut()[..GATHERED_BLOCKS * BLOCK - PADDING];
        match room.get_mut(self.length..self.length + bytes.len()) {
            Some(place) => {
                place.copy_from_slice(bytes);
                self.length += bytes.len();
            }
            None => self.spill(bytes),
        }
    }

    #[cold]
    fn spill(&mut self, bytes: &[u8]) {
        let stream = self.stream.get_or_insert_default();
        stream.update(&self.gathered.as_flattened()[..std::mem::take(&mut self.length)]);
        stream.update(bytes);
    }

    #[inline]
    pub fn finish(&mut self) -> [u8; 32] {
        if let Some(stream) = &mut self.stream {
            stream.update(&self.gathered.as_flattened()[..self.length]);
            return stream.finalize_reset().into();
        }
        let blocks = &mut self.gathered[..(self.length + PADDING).div_ceil(BLOCK)];
        let (message, bits) = blocks.as_flattened_mut().split_last_chunk_mut().expect("a block");
        (message[self.length], *bits) = (0x80, (8 * self.length as u64).to_be_bytes());
        let (mut state, mut hash) = (FIRST_STATE, [0; 32]);
        compress256(&mut state, blocks);
        for (bytes, word) in hash.as_chunks_mut().0.iter_mut().zip(state) {
            *bytes = word.to_be_bytes();
        }
        hash
    }
}

impl Write for Hashing {
    #[inline(always)]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_all(bytes).map(|()| bytes.len())
    }

    #[inline(always)]
    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.add(bytes);
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::Hashing;
    use sha2::{Digest as _, Sha256};

    #[test]
    fn it_gives_sha_256_however_long_the_message_and_its_pieces_are() {
        let bytes: Vec<u8> = (1..=255).cycle().take(600).collect();
        for length in 0..bytes.len() {
            for piece in [1, 7, 64, 183, 184, 600] {
                let mut hashing = Hashing::new();
                bytes[..length].chunks(piece).for_each(|piece| hashing.add(piece));
                assert_eq!(hashing.finish()[..], Sha256::digest(&bytes[..length])[..], "{length}");
            }
        }
    }
}
