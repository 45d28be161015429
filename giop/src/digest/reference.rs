//! Hashing an object reference, whose profiles and components hold padding of their own.

use super::walk::{Untyped, Walk};
use crate::cdr::Reader;
use crate::ior::TAG_INTERNET_IOP;

const TAG_MULTIPLE_COMPONENTS: u32 = 1;

const TAG_ORB_TYPE: u32 = 0;
const TAG_CODE_SETS: u32 = 1;
const TAG_ALTERNATE_IIOP_ADDRESS: u32 = 3;

impl Walk<'_> {
    /// Of a profile or component whose layout is unknown, only the tag counts.
    pub(super) fn reference(&mut self, input: &mut Reader<'_>) -> Result<(), Untyped> {
        // The type id.
        self.octets(input)?;
        for _ in 0..self.u32(input)? {
            let (tag, data) = (self.u32(input)?, input.octets()?);
            match tag {
                TAG_INTERNET_IOP => self.iiop_profile(&mut Reader::encapsulation(&data)?)?,
                TAG_MULTIPLE_COMPONENTS => self.components(&mut Reader::encapsulation(&data)?)?,
                _ => {}
            }
        }
        Ok(())
    }

    fn iiop_profile(&mut self, input: &mut Reader<'_>) -> Result<(), Untyped> {
        let version = (self.number(input, 1)?, self.number(input, 1)?);
        self.address(input)?;
        // The object key.
        self.octets(input)?;
        if version > (1, 0) { self.components(input) } else { Ok(()) }
    }

    fn components(&mut self, input: &mut Reader<'_>) -> Result<(), Untyped> {
        for _ in 0..self.u32(input)? {
            let (tag, data) = (self.u32(input)?, input.octets()?);
            let component = Reader::encapsulation(&data);
            match tag {
                TAG_ORB_TYPE => self.primitives(&mut component?, 4, 1)?,
                TAG_CODE_SETS => self.code_sets(&mut component?)?,
                TAG_ALTERNATE_IIOP_ADDRESS => self.address(&mut component?)?,
                _ => {}
            }
        }
        Ok(())
    }

    /// A host and a port.
    fn address(&mut self, input: &mut Reader<'_>) -> Result<(), Untyped> {
        self.octets(input)?;
        self.primitives(input, 2, 1)
    }

    /// For narrow and for wide characters: the native set, and those that the server converts.
    fn code_sets(&mut self, input: &mut Reader<'_>) -> Result<(), Untyped> {
        for _ in 0..2 {
            self.u32(input)?;
            let conversions = self.u32(input)?;
            self.primitives(input, 4, conversions)?;
        }
        Ok(())
    }
}
