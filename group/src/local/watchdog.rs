//! The thread that holds a member's slot, so that the kernel marks the slot when the process dies or execs.
//!
//! A robust futex belongs to a thread, and the host program's threads may end at any time, so the engine needs its own.
//! The thread also appends leaves for members that have died, frees their slots, and is the engine's timer.

use super::folder::{Fifo, Folder};
use super::liveness::RobustList;
use super::mailbox::Mailbox;
use super::mapping::Mapping;
use super::table::{READERS, Table, slots_for};
use crate::stall::{PATIENCE, Stall};
use crate::{Error, MemberKind};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

const STACK: usize = 256 * 1024;
const SWEEP: Duration = Duration::from_millis(250);
const TICK: Duration = Duration::from_millis(20);

/// A held slot, shared between the engine and its watchdog.
pub struct HeldSlot {
    pub slot: usize,
    pub mailbox: Arc<Mapping<Mailbox>>,
    pub fifo: Fifo,
    /// The slot on whose futex the watchdog sleeps.
    watching: AtomicUsize,
    wants_ticks: AtomicBool,
    is_ticking: AtomicBool,
    is_over: AtomicBool,
}

pub struct Watchdog {
    folder: Arc<Folder>,
    pub held: Arc<HeldSlot>,
    thread: JoinHandle<()>,
}

impl Watchdog {
    pub fn start(folder: Arc<Folder>, member_kind: MemberKind) -> Result<Self, Error> {
        let (report, outcome) = mpsc::sync_channel(1);
        let shared = folder.clone();
        let thread = crate::thread::spawn("watchdog", STACK, move || match acquire_slot(&shared, member_kind) {
            Ok((list, held)) => {
                let _ = report.send(Ok(held.clone()));
                watch(&shared, &list, &held);
                release_slot(&shared, &list, held.slot);
            }
            Err(error) => drop(report.send(Err(error))),
        });
        let thread = thread.map_err(Error::Start)?;
        let held = outcome.recv().map_err(|error| Error::Start(std::io::Error::other(error)))??;
        Ok(Self { folder, held, thread })
    }

    /// While set, the engine's descriptor is rung at short intervals.
    pub fn set_ticking(&self, wanted: bool) {
        if self.held.wants_ticks.load(SeqCst) != wanted {
            self.held.wants_ticks.store(wanted, SeqCst);
        }
        if wanted && !self.held.is_ticking.load(SeqCst) {
            self.nudge();
        }
    }

    /// After a change of view, wakes the watchdog if it should now watch another neighbour.
    pub fn review(&self) {
        if neighbour(&self.folder.table, self.held.slot) != self.held.watching.load(SeqCst) {
            self.nudge();
        }
    }

    /// Wakes the watchdog. If it is just falling asleep it misses this, and wakes at its next sweep instead.
    fn nudge(&self) {
        self.folder.table.slots[self.held.watching.load(SeqCst)].liveness.nudge();
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        self.held.is_over.store(true, SeqCst);
        // Waiting lets the files go before the process exits. Nothing depends on it, so it is bounded.
        let deadline = Instant::now() + SWEEP;
        while !self.thread.is_finished() && Instant::now() < deadline {
            self.nudge();
            std::thread::sleep(Duration::from_micros(50));
        }
    }
}

fn acquire_slot(folder: &Folder, member_kind: MemberKind) -> Result<(RobustList, Arc<HeldSlot>), Error> {
    let list = RobustList::register().map_err(Error::Start)?;
    let slot = hold_free_slot(folder, &list, member_kind)?;
    let (mailbox, fifo) = folder.create_slot_files(slot).inspect_err(|_| release_slot(folder, &list, slot))?;
    let held = HeldSlot {
        slot,
        mailbox: Arc::new(mailbox),
        fifo,
        watching: slot.into(),
        wants_ticks: false.into(),
        is_ticking: false.into(),
        is_over: false.into(),
    };
    Ok((list, Arc::new(held)))
}

fn release_slot(folder: &Folder, list: &RobustList, slot: usize) {
    list.abandon(&folder.table.slots[slot].liveness);
    sweep(folder, list, slot..slot + 1);
}

fn hold_free_slot(folder: &Folder, list: &RobustList, member_kind: MemberKind) -> Result<usize, Error> {
    let table = &folder.table;
    let mut stalls = [Stall::default(); READERS];
    let deadline = Instant::now() + 5 * PATIENCE;
    loop {
        sweep(folder, list, table.used_slots());
        for slot in slots_for(member_kind).filter(|&slot| table.slots[slot].liveness.is_free()) {
            table.note_used(slot);
            if list.hold(&table.slots[slot].liveness) {
                return Ok(slot);
            }
        }
        // A departed member's slot is not freed until all readers have passed its leave. If no other slot is free, a
        // reader that has stalled before that leave blocks this join, and is expelled.
        match slots_for(member_kind).find(|&slot| table.slots[slot].liveness.is_dead()) {
            Some(slot) if Instant::now() < deadline => {
                for reader in table.readers_behind(slot) {
                    if stalls[reader.slot].observe(table.cursor(reader.slot)) >= PATIENCE && table.remove(reader) {
                        folder.ring_readers();
                    }
                }
            }
            _ => {
                return Err(Error::Full {
                    path: folder.path.clone(),
                    member_kind,
                    slots: slots_for(member_kind).len(),
                });
            }
        }
        std::thread::sleep(TICK);
    }
}

/// Readers watch each other in a circle. Callers, and a lone reader, sleep on their own slot.
fn neighbour(table: &Table, slot: usize) -> usize {
    let is_living_reader = |&other: &usize| table.member(other).is_some() && !table.slots[other].liveness.is_dead();
    if slot >= READERS { slot } else { (slot + 1..READERS).chain(0..slot).find(is_living_reader).unwrap_or(slot) }
}

fn watch(folder: &Folder, list: &RobustList, held: &HeldSlot) {
    let (table, is_reader) = (&folder.table, held.slot < READERS);
    while !held.is_over.load(SeqCst) {
        let watched = neighbour(table, held.slot);
        held.watching.store(watched, SeqCst);
        // Sweep after choosing the neighbour: a dead reader that the choice skipped is watched by nobody, so it must be
        // removed now.
        sweep(folder, list, if is_reader { table.used_slots() } else { 0..READERS });
        let ticking = held.wants_ticks.load(SeqCst);
        held.is_ticking.store(ticking, SeqCst);

        let change = table.last_change();
        table.slots[watched].liveness.watch(if ticking { TICK } else { SWEEP });
        // Whoever changed the view may have been stopped before it could ring.
        let missed_view = is_reader && table.cursor(held.slot) <= change;
        if missed_view || ticking && held.wants_ticks.load(SeqCst) {
            held.fifo.ring();
        }
    }
}

/// Ends the memberships of the dead, and frees the slots that no reader needs any more.
fn sweep(folder: &Folder, list: &RobustList, slots: std::ops::Range<usize>) {
    let table = &folder.table;
    // `tail` also completes a join or leave whose author died before updating the slot.
    let is_unneeded =
        |slot| table.tail().is_ok() && table.member(slot).is_none() && table.readers_behind(slot).next().is_none();
    let _ = table.tail();
    for slot in slots {
        let liveness = &table.slots[slot].liveness;
        // Read the member before the futex. Otherwise the slot could be reused between the two reads, and its new,
        // living owner would be removed.
        if table.member(slot).is_some_and(|member| liveness.is_dead() && table.remove(member)) {
            folder.ring_readers();
        }
        if liveness.is_dead() && is_unneeded(slot) {
            list.recycle(liveness, || is_unneeded(slot).then(|| folder.remove_slot_files(slot)).is_some());
        }
    }
}
