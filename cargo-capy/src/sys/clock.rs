//! Measures how long a secret has been kept, on two clocks, since neither can be trusted alone.

use std::time::{Duration, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::os;

/// How far the wall clock may be corrected backwards without that ending a term.
const CLOCK_SLACK: Duration = Duration::from_secs(60);

/// The same instant on two clocks.
#[derive(Clone, Copy, Deserialize, Serialize)]
pub(crate) struct Moment {
    uptime: Duration,
    wall: Duration,
}

impl Moment {
    pub(crate) fn now() -> Self {
        Self {
            uptime: os::uptime(),
            wall: UNIX_EPOCH.elapsed().unwrap_or_default(),
        }
    }

    /// The time that has passed, or `None` if either clock has gone back. The kernel's timeout follows
    /// the wall clock, so setting that back would otherwise keep a key there past its lease's end.
    pub(crate) fn until(self, now: Self) -> Option<Duration> {
        let since_by_uptime = now.uptime.checked_sub(self.uptime)?;
        let is_set_back = now.wall + CLOCK_SLACK < self.wall.saturating_add(since_by_uptime);
        if is_set_back {
            return None;
        }
        // The uptime stands still while a virtual machine is paused, so the clock that has run further counts.
        let since_by_wall = now.wall.saturating_sub(self.wall);
        Some(since_by_uptime.max(since_by_wall))
    }
}

/// The time for which a secret may be kept.
#[derive(Clone, Copy)]
pub(crate) struct Term {
    pub(crate) start: Moment,
    pub(crate) lasts: Duration,
}

impl Term {
    /// How much of it has passed, or `None` if it is over.
    pub(crate) fn age(self, now: Moment) -> Option<Duration> {
        self.start.until(now).filter(|age| *age < self.lasts)
    }
}

#[test]
fn clock_that_has_run_further_counts_and_one_that_is_set_back_ends_a_term() {
    let at = |uptime, wall| Moment {
        uptime: Duration::from_secs(uptime),
        wall: Duration::from_secs(wall),
    };
    let term = Term {
        start: at(100, 5000),
        lasts: Duration::from_secs(8000),
    };
    for (case, now, age) in [
        ("sleep", at(4000, 8900), Some(3900)),
        ("a short pause", at(110, 9000), Some(4000)),
        ("a pause past the end", at(110, 13000), None),
        ("a small correction", at(110, 4990), Some(10)),
        ("a wall clock that is set back", at(4000, 5001), None),
        ("a restart", at(99, 5000), None),
    ] {
        assert_eq!(term.age(now), age.map(Duration::from_secs), "{case}");
    }
}
