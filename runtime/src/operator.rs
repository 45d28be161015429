//! Sending an operator's command through the stream, and waiting for the service's answer.

use crate::{Error, Place, clock};
use group::{Event, MemberKind};
use nix::poll::{PollFd, PollFlags, poll};
use replicator_core::wire::{Command, Control, Direct, Letter};
use std::time::Duration;

const RESEND: Duration = Duration::from_millis(500);
const PATIENCE: Duration = Duration::from_secs(10);

/// Commands may be repeated without harm, so this sends until one of the holders answers.
pub fn command(place: &Place, command: Command) -> Result<(), Error> {
    let name = &place.service.name;
    place.check_namesake()?;
    let mut engine = place.open_engine(MemberKind::Caller)?;
    let (id, start) = (clock::random_u64()?, clock::now());
    let packet = Control::Command { id, time: start.wall, command }.encode();
    let (mut sent, mut trouble) = (None, None);
    while clock::now().since(start.steady) < PATIENCE {
        engine.clear();
        while let Some(event) = engine.poll() {
            match event {
                Event::View(view) if sent.is_none() && view.members.len() == 1 && !place.is_supervised() => {
                    return Err(Error::Failed(format!("'{name}' is not running")));
                }
                Event::View(_) => (sent, trouble) = (sent.or(Some(Duration::ZERO)), None),
                Event::Lost { reason } | Event::Ignored { reason } => trouble = Some(reason),
                Event::Direct { bytes, .. } => {
                    if let Ok(Letter::Direct(direct)) = Letter::decode(bytes)
                        && let Direct::Done { id: answered, refused } = *direct
                        && answered == id
                    {
                        return refused.map_or(Ok(()), |why| Err(Error::Usage(format!("'{name}' refused: {why}"))));
                    }
                }
                Event::Record { .. } => {}
            }
        }
        if let Some(sent) = sent.as_mut().filter(|sent| clock::now().since(**sent) >= RESEND) {
            *sent = clock::steady();
            engine.publish(&packet.head, &packet.body, None);
        }
        engine.flush();
        // An interruption only makes for an early look.
        let _ = poll(&mut [PollFd::new(engine.descriptor(), PollFlags::POLLIN)], 50u8);
    }
    let why = trouble.unwrap_or_else(|| "it may have no majority of its hosts; see 'mead status'".to_owned());
    Err(Error::Failed(format!("'{name}' did not answer within {} s: {why}", PATIENCE.as_secs())))
}
