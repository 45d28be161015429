//! One event reaches `mead up` by several ways: the list of events, its own witness, and the output of replicas.

use std::collections::VecDeque;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

const WINDOW: Duration = Duration::from_millis(500);

static SHOWN: Mutex<VecDeque<(Instant, String)>> = Mutex::new(VecDeque::new());

/// Whether this line was shown a moment ago.
pub fn was_shown(line: &str) -> bool {
    let mut shown = SHOWN.lock().unwrap_or_else(PoisonError::into_inner);
    shown.retain(|(time, _)| time.elapsed() < WINDOW);
    shown.iter().any(|(_, earlier)| earlier == line)
}

/// Whether this line was not shown a moment ago. If so, it counts as shown from now on.
pub fn is_news(line: &str) -> bool {
    let is_news = !was_shown(line);
    if is_news {
        SHOWN.lock().unwrap_or_else(PoisonError::into_inner).push_back((Instant::now(), line.to_owned()));
    }
    is_news
}
