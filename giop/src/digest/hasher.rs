//! A hash of a stream of bytes that does not depend on how the stream is cut.

use xxhash_rust::xxh3::xxh3_64;

const BLOCK: usize = 512;

/// Chains the XXH3 of fixed blocks. XXH3's own streaming state costs more to set up than a small reply does to hash.
pub(super) struct Hasher {
    block: [u8; BLOCK],
    len: usize,
    state: u64,
}

impl Hasher {
    #[inline]
    pub fn new() -> Self {
        Self { block: [0; BLOCK], len: 0, state: 0 }
    }

    pub fn reset(&mut self) {
        (self.len, self.state) = (0, 0);
    }

    #[inline]
    pub fn write(&mut self, bytes: &[u8]) {
        if bytes.len() < BLOCK - self.len {
            self.block[self.len..][..bytes.len()].copy_from_slice(bytes);
            self.len += bytes.len();
        } else {
            self.write_blocks(bytes);
        }
    }

    fn write_blocks(&mut self, bytes: &[u8]) {
        let (head, rest) = bytes.split_at(BLOCK - self.len);
        self.block[self.len..].copy_from_slice(head);
        self.state = chain(self.state, &self.block);
        let (blocks, tail) = rest.as_chunks::<BLOCK>();
        self.state = blocks.iter().fold(self.state, |state, block| chain(state, block));
        self.block[..tail.len()].copy_from_slice(tail);
        self.len = tail.len();
    }

    /// Writes the first byte of every eight.
    #[inline]
    pub fn write_samples(&mut self, bytes: &[u8]) {
        let (mut words, tail) = bytes.as_chunks::<8>();
        while !words.is_empty() {
            let (now, later) = words.split_at(words.len().min(BLOCK - self.len));
            for (sample, word) in self.block[self.len..].iter_mut().zip(now) {
                *sample = u64::from_le_bytes(*word) as u8;
            }
            self.len += now.len();
            if self.len == BLOCK {
                (self.state, self.len) = (chain(self.state, &self.block), 0);
            }
            words = later;
        }
        if let Some(&last) = tail.first() {
            self.write(&[last]);
        }
    }

    #[inline]
    pub fn finish(&self) -> u64 {
        chain(self.state, &self.block[..self.len])
    }
}

#[inline]
pub(super) fn chain(state: u64, bytes: &[u8]) -> u64 {
    xxh3_64(&(u128::from(state) << 64 | u128::from(xxh3_64(bytes))).to_le_bytes())
}
