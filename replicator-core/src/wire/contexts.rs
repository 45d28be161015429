//! Service contexts that an ORB sends once for a whole connection.

use bytes::{Buf, BufMut, Bytes};
use giop::{Kind, Message, context};

const MAX_CONTEXT: usize = 4096;

/// Kept so that a connection made later, to another process, can be given them too.
#[derive(Clone, Debug, Default)]
pub struct Contexts(pub(super) Bytes);

impl Contexts {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn size(&self) -> usize {
        self.0.len()
    }

    fn iter(&self) -> impl Iterator<Item = (u32, &[u8])> {
        let mut rest = &self.0[..];
        std::iter::from_fn(move || {
            let (id, length) = (rest.try_get_u32_le().ok()?, rest.try_get_u32_le().ok()?);
            let (data, after) = rest.split_at_checked(length as usize)?;
            rest = after;
            Some((id, data))
        })
    }

    pub fn learn(&mut self, request: &Message) {
        for id in [context::CODE_SETS, context::BI_DIR_IIOP, context::SENDING_CONTEXT_RUN_TIME] {
            if let Some(data) = request.context(id).filter(|data| data.len() <= MAX_CONTEXT)
                && self.iter().all(|(known, _)| known != id)
            {
                let mut all = self.0.to_vec();
                all.put_u32_le(id);
                all.put_u32_le(data.len() as u32);
                all.extend_from_slice(data);
                self.0 = all.into();
            }
        }
    }

    /// The request with those of the contexts that it lacks.
    pub fn restore(&self, request: Message) -> Message {
        self.iter().fold(request, |request, (id, data)| match request.context(id) {
            None if request.kind() == Kind::Request => request.with_context(id, data),
            _ => request,
        })
    }
}
