//! Bringing a holder's copy up to the newest that its host has.

use super::standing::StandingFile;
use super::survey::{self, Survey, read_checkpoint};
use super::{DiskStore, copies, device, is_newer};
use crate::Error;
use replicator_core::{Index, Tip};
use std::path::Path;

impl DiskStore {
    /// Appends what the copy in `folder` has beyond this one's end, if it is the same history up to there.
    fn extend_from(&mut self, folder: &Path) -> Result<Survey, Error> {
        let copy = &mut self.copy;
        let mut is_joined = false;
        Survey::of(folder, |entry| {
            is_joined |= entry.tip == copy.tip || entry.tip.index == Index(1) && copy.tip.index == Index(0);
            if is_joined && entry.tip.index == copy.tip.index.next() { copy.append(&entry) } else { Ok(()) }
        })
    }

    fn replace_with(&mut self, folder: &Path, survey: &Survey) -> Result<(), Error> {
        // Until this copy is whole again, the other is all that the host has.
        self.standing.as_ref().map_or(Ok(()), |_| device::sync_with_files(folder))?;
        self.copy.clear()?;
        for (place, (_, path)) in survey.chain.iter().enumerate() {
            let checkpoint =
                read_checkpoint(path)?.map_err(|offset| Error::Failed(survey::damaged_at(path, offset)))?;
            self.copy.save_checkpoint(checkpoint.tip, &checkpoint.bytes, place == 0)?;
        }
        let copy = &mut self.copy;
        Survey::of(
            folder,
            |entry| if entry.tip.index == copy.tip.index.next() { copy.append(&entry) } else { Ok(()) },
        )?;
        // What the other has only in its tail does not stay on the device, since its holder empties that.
        self.copy.sync()
    }

    /// Brings this copy up to the newest on the host. Returns the damage that keeps it from that, if any.
    pub(super) fn catch_up(&mut self) -> Result<Option<String>, Error> {
        let mut others = copies(&self.place, &self.root)?;
        others.retain(|folder| *folder != self.copy.folder);
        let mut held = Tip::default();
        loop {
            let (before, mut obstacle, mut damaged) = (self.copy.tip, None, Vec::new());
            for folder in &others {
                let survey = self.extend_from(folder)?;
                held = held.max(survey.held);
                match &survey.damage {
                    None if is_newer(survey.tip, self.copy.tip) => self.replace_with(folder, &survey)?,
                    None => {}
                    Some(damage) => {
                        obstacle = obstacle.or(is_newer(survey.tip, self.copy.tip).then(|| damage.clone()));
                        damaged.push(folder.clone());
                    }
                }
            }
            // What a whole copy has supplied may lead past the damage in another.
            if obstacle.is_none() || self.copy.tip == before {
                if obstacle.is_none() && is_newer(held, self.copy.tip) {
                    self.standing.as_ref().map_or(Ok(()), StandingFile::note_loss)?;
                }
                return self.copy.flush().map(|()| obstacle);
            }
            others = damaged;
        }
    }
}
