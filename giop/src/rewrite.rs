//! Changes to a header that leave the body, its alignment and the fragments as they are.

use crate::cdr::{self, Writer};
use crate::frame::{self, HEADER_LEN, SIZE_AT};
use crate::{Kind, Message, Version};

impl Message {
    /// The same message under another request id. One that has no id is returned as it is.
    #[must_use]
    pub fn with_request_id(&self, id: u32) -> Self {
        if self.request_id().is_none_or(|old| old == id) {
            return self.clone();
        }
        let mut bytes = self.bytes().to_vec();
        self.patch(&mut bytes, self.layout.request_id as usize, id);
        if self.frame.has_fragment_id() {
            for part in frame::parts(self.bytes(), self.is_little_endian()) {
                self.patch(&mut bytes, part.start + HEADER_LEN, id);
            }
        }
        self.with_patched_bytes(bytes)
    }

    /// The same request, asking for a reply once the operation has run. Any other message is returned as it is.
    #[must_use]
    pub fn with_reply_expected(&self) -> Self {
        let at = self.layout.response_flags as usize;
        let flags = if self.version() == Version::V1_2 { 3 } else { 1 };
        if self.kind() != Kind::Request || self.bytes()[at] == flags {
            return self.clone();
        }
        let mut bytes = self.bytes().to_vec();
        bytes[at] = flags;
        self.with_patched_bytes(bytes)
    }

    /// The same request or reply with one more service context, in front of those that it has.
    ///
    /// `data` is padded with zeros to a multiple of eight bytes, so that all that follows keeps its alignment; the
    /// reader of an encapsulation ignores them. A message that cannot hold the context is returned as it is.
    ///
    /// ```
    /// use giop::{Message, Version, context::CODE_SETS};
    ///
    /// let code_sets = [1, 0, 0, 0, 1, 0, 1, 0, 9, 1, 1, 0];
    /// let request = Message::request(Version::V1_2, 1, "Bank", "echo", Some(b"hi")).with_context(CODE_SETS, &code_sets);
    /// assert!(request.context(CODE_SETS).unwrap().starts_with(&code_sets));
    /// assert_eq!(request.octets().unwrap(), &b"hi"[..]);
    /// ```
    #[must_use]
    pub fn with_context(&self, id: u32, data: &[u8]) -> Self {
        self.insert_context(id, data).unwrap_or_else(|| self.clone())
    }

    fn insert_context(&self, id: u32, data: &[u8]) -> Option<Self> {
        let count = self.field(self.layout.contexts)?;
        let count_at = self.layout.contexts as usize;
        let part = frame::parts(self.bytes(), self.is_little_endian()).find(|part| part.contains(&count_at))?;
        let padded = data.len().next_multiple_of(8);
        let size = u32::try_from(part.len() - HEADER_LEN + 8 + padded).ok()?;

        let mut context = Writer { bytes: Vec::with_capacity(8 + padded), little_endian: self.is_little_endian() };
        context.u32(id).u32(cdr::length(padded)).raw(data).align(8);
        let (before, after) = self.bytes().split_at(count_at + 4);
        let mut bytes = [before, &context.bytes, after].concat();
        self.patch(&mut bytes, count_at, count + 1);
        self.patch(&mut bytes, part.start + SIZE_AT, size);
        Self::parse(bytes.into()).ok()
    }

    fn patch(&self, bytes: &mut [u8], at: usize, value: u32) {
        bytes[at..at + 4].copy_from_slice(&frame::u32_bytes(value, self.is_little_endian()));
    }
}
