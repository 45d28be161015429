//! A replica joins a service whose clients call again as soon as they are answered.

use crate::stage::{Stage, exception, request};
use giop::{Message, Version};
use knobs::{Policy, StateSource};
use replicator_core::ConnId;
use replicator_core::wire::Direct;
use std::time::Duration;

const STEP: Duration = Duration::from_millis(1);
const NEVER: u32 = u32::MAX;

struct Rush {
    stage: Stage,
    sent: u32,
    /// For replicas 1 to 3: the steps that a call takes, and those spent on the present one.
    costs: [u32; 3],
    spent: [u32; 3],
    executed: [u32; 3],
    /// By how much the clients' clock is ahead.
    skew: u64,
    /// As when each call needs the answer to an outgoing call of the leader's.
    follows: bool,
}

impl Rush {
    /// Replica 2 begins a second of calls behind, and takes `cost` times as long for each.
    fn new(policy: Policy, unanswered: u32, cost: u32) -> Self {
        Self::on(Stage::new(policy), unanswered, [1, cost, 1])
    }

    fn on(stage: Stage, unanswered: u32, costs: [u32; 3]) -> Self {
        let mut rush = Self { stage, sent: 0, costs, spent: [0; 3], executed: [0; 3], skew: 0, follows: false };
        let conns = [rush.stage.open(), rush.stage.open()];
        (0..unanswered).for_each(|number| rush.call(conns[number as usize % 2]));
        rush.answers_in(1000);
        rush.stage.join(2);
        rush.stage.start(2);
        rush
    }

    fn call(&mut self, conn: ConnId) {
        self.sent += 1;
        self.stage.now.wall += self.skew;
        self.stage.send(conn, request(self.sent, "deposit"));
        self.stage.now.wall -= self.skew;
    }

    fn answers_in(&mut self, steps: u32) -> u32 {
        let before = self.sent;
        for _ in 0..steps {
            let working = [1, 2, 3].map(|it| self.stage.actors.get(&it).is_some_and(|actor| !actor.given.is_empty()));
            self.stage.pass(STEP);
            for place in (0..3).filter(|place| working[*place]) {
                let number = place as u64 + 1;
                let cost = if self.stage.working_on(number)[0] == "set_state" { 3000 } else { self.costs[place] };
                self.spent[place] += 1;
                if self.spent[place] >= cost && !(self.follows && place == 1 && self.executed[1] == self.executed[0]) {
                    (self.spent[place], self.executed[place]) = (0, self.executed[place] + 1);
                    self.stage.answer(number);
                }
            }
            for (conn, reply) in std::mem::take(&mut self.stage.delivered) {
                assert_eq!(exception(&reply), "none");
                self.call(conn);
            }
        }
        self.sent - before
    }

    fn joins_within(&mut self, seconds: u32) -> bool {
        (0..seconds * 10).any(|_| {
            assert!(self.answers_in(100) > 0, "the service has stopped answering");
            self.stage.actor(2).replica.is_ready()
        })
    }

    fn says(&mut self, words: &str) -> bool {
        self.stage.actor(1).replica.report("bank").notes.iter().any(|note| note.contains(words))
    }

    fn is_at_full_speed(&mut self) -> bool {
        self.answers_in(200) >= 195
    }
}

#[test]
fn the_service_slows_down_until_a_joiner_has_caught_up_and_no_longer() {
    for (style, cost) in [("active", 1), ("active", 5), ("semi-active", 1), ("warm-passive", 2)] {
        let mut rush = Rush::new(Policy::default(), 2, cost);
        rush.stage.set(&format!("style={style}"));
        assert!(rush.joins_within(60), "{style}, {cost}");
        assert!(rush.says("calls are slowed so that replica 2"), "{style}, {cost}");
        rush.answers_in(20);
        assert!(rush.is_at_full_speed(), "{style}, {cost}");
    }
}

#[test]
fn a_joiner_that_gains_by_itself_slows_nobody() {
    let mut rush = Rush::new(Policy::default(), 2, 1);
    rush.costs[0] = 2;
    assert!(rush.joins_within(3));
    assert!(!rush.says("slowed"));
}

#[test]
fn a_joiner_that_hangs_or_dies_takes_its_brake_along() {
    let troubles: [fn(&mut Rush); 2] = [|rush| rush.costs[1] = NEVER, |rush| rush.stage.kill(2)];
    for (trouble, steps) in troubles.into_iter().zip([11_000, 20]) {
        let mut rush = Rush::new(Policy::default(), 2, 2);
        rush.stage.set("fault_timeout=100s");
        rush.answers_in(3000);
        assert!(!rush.is_at_full_speed());
        trouble(&mut rush);
        rush.answers_in(steps);
        assert!(rush.is_at_full_speed());
    }
}

#[test]
fn a_joiner_that_cannot_catch_up_says_so_and_leaves_the_service_alone() {
    let mut rush = Rush::new(Policy::default(), 2, 1);
    rush.answers_in(1100);
    rush.costs[1] = 20;
    rush.answers_in(29_000);
    assert!(!rush.says("cannot catch up") && !rush.is_at_full_speed());
    rush.answers_in(4000);
    assert!(rush.says("cannot catch up") && rush.is_at_full_speed());
}

#[test]
fn a_joiner_that_gains_now_and_then_but_loses_in_all_gives_up_too() {
    let mut rush = Rush::new(Policy::default(), 2, 1);
    rush.answers_in(1100);
    for (cost, steps) in [(20, 8000), (10, 500)].repeat(4) {
        rush.costs[1] = cost;
        rush.answers_in(steps);
    }
    assert!(rush.says("cannot catch up") && rush.is_at_full_speed());
}

#[test]
fn a_brake_costs_no_call_its_deadline_whatever_the_clients_clock_says() {
    for skew in [0, 3600 * 1_000_000_000] {
        let deadlines = [("*".to_owned(), Duration::from_millis(40))].into_iter().collect();
        let mut rush = Rush::new(Policy { deadlines, ..Policy::default() }, 8, 1);
        rush.answers_in(1100);
        (rush.costs[1], rush.skew) = (10, skew);
        rush.answers_in(3000);
        assert!(!rush.is_at_full_speed());
    }
}

#[test]
fn a_brake_costs_the_slower_of_two_voters_neither_its_seat_nor_its_vote() {
    for recovery_timeout in [30, 2].map(Duration::from_secs) {
        let mut stage = Stage::new(Policy { recovery_timeout, ..Policy::default() });
        stage.join(3);
        stage.start(3);
        stage.set("style=voting");
        stage.set("fault_timeout=200ms");
        let mut rush = Rush::on(stage, 400, [1, 1, 2]);
        rush.answers_in(450);
        rush.costs[1] = 40;
        rush.answers_in(40_000);
        assert!(rush.says("slowed") && rush.stage.actor(3).replica.is_ready(), "{recovery_timeout:?}");
    }
}

#[test]
fn a_joiner_need_not_overtake_a_leader_that_has_a_long_queue() {
    let mut rush = Rush::new(Policy::default(), 400, 1);
    rush.follows = true;
    assert!(rush.joins_within(10));
}

#[test]
fn a_joiner_ends_although_loading_a_checkpoint_takes_longer_than_the_interval() {
    for style in ["active", "warm-passive"] {
        let mut policy = Policy { state: StateSource::Checkpointable, ..Policy::default() };
        policy.setting.checkpoint_interval = Duration::from_millis(300);
        let mut rush = Rush::new(policy, 2, 1);
        rush.stage.set(&format!("style={style}"));
        assert_eq!(rush.stage.working_on(2), ["set_state"]);
        assert!(rush.joins_within(20), "{style}");
    }
}

#[test]
fn a_joiner_that_is_left_alone_goes_on_from_the_newest_checkpoint() {
    for incremental in [false, true] {
        let mut policy = Policy { state: StateSource::Checkpointable, incremental, ..Policy::default() };
        policy.setting.checkpoint_interval = Duration::from_millis(50);
        let mut rush = Rush::new(policy, 2, 1);
        assert!(rush.answers_in(2800) > 2000);
        rush.stage.kill(1);
        let has_answered = (0..10_000).any(|_| rush.answers_in(1) > 0);
        assert!(has_answered && rush.executed[1] < 100, "{incremental}: it executed {}", rush.executed[1]);
    }
}

#[test]
fn a_joiner_copies_faster_than_large_requests_arrive() {
    let mut stage = Stage::new(Policy::default());
    let (conn, mut sent) = (stage.open(), 0);
    let mut send_large = |stage: &mut Stage| {
        for _ in 0..3 {
            sent += 1;
            stage.send(conn, Message::request(Version::V1_2, sent, "Key", "store", Some(&[0; 200_000])));
            stage.answer(1);
        }
    };
    send_large(&mut stage);
    stage.delays = |direct| matches!(direct, Direct::Fetch { .. });
    stage.join(2);
    let has_copied = (0..20).any(|_| {
        send_large(&mut stage);
        stage.deliver_delayed();
        stage.actor(2).replica.is_serving()
    });
    assert!(has_copied);
}
