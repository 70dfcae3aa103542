//! Tells from a file's size and times whether the file has changed, and how long ago.

use std::fs::Metadata;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use crate::platform;

const NANOS_PER_SECOND: i128 = 1_000_000_000;
/// Sets how long after its last change a file counts as finished.
pub const SETTLING_TIME: Duration = Duration::from_secs(10);
/// Allows for the clock's ticks on a file system that keeps fractions of a second.
const FINE_RESOLUTION: Duration = Duration::from_millis(50);
/// Allows for a file system that keeps whole seconds or, like FAT, every other second.
const COARSE_RESOLUTION: Duration = Duration::from_secs(3);
/// Holds the first and the last second of the years 1700 to 9998, which a package can show.
const PACKAGE_DATES: (i64, i64) = (-8_520_336_000, 253_370_764_799);

/// Holds a time as nanoseconds since 1970. Unlike `SystemTime`, it holds any date that a disk can.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct FileTime(pub i128);

impl FileTime {
    pub fn now() -> Self {
        SystemTime::now().into()
    }

    /// Returns the time to the second, moved into the range of dates that a package can show.
    pub fn in_package(self) -> SystemTime {
        let (first, last) = PACKAGE_DATES;
        let seconds = self.0.div_euclid(NANOS_PER_SECOND);
        let seconds = seconds.clamp(first.into(), last.into());
        let distance = Duration::from_secs(seconds.unsigned_abs() as u64);
        if seconds < 0 {
            UNIX_EPOCH - distance
        } else {
            UNIX_EPOCH + distance
        }
    }

    /// Returns how far apart the two times are, whichever is later.
    fn distance_to(self, other: Self) -> Duration {
        Duration::from_nanos(self.0.abs_diff(other.0).try_into().unwrap_or(u64::MAX))
    }

    /// Returns how much later a write must be, to be sure to get another time than this.
    fn resolution(self) -> Duration {
        if self.0 % NANOS_PER_SECOND == 0 {
            COARSE_RESOLUTION
        } else {
            FINE_RESOLUTION
        }
    }
}

impl From<SystemTime> for FileTime {
    fn from(time: SystemTime) -> Self {
        match time.duration_since(UNIX_EPOCH) {
            Ok(after) => Self(after.as_nanos().cast_signed()),
            Err(before) => Self(-before.duration().as_nanos().cast_signed()),
        }
    }
}

/// Holds the attributes that a write to a file changes.
#[derive(Clone, Copy, PartialEq)]
pub struct Stamp {
    pub size: u64,
    pub modified: FileTime,
    /// Holds the change time, which also shows a write whose modification time was set back.
    pub changed: FileTime,
}

impl Stamp {
    pub fn of(file: &Metadata) -> Self {
        Self {
            size: file.len(),
            // Every supported system has modification times.
            modified: file.modified().unwrap_or(UNIX_EPOCH).into(),
            changed: FileTime(platform::change_time(file)),
        }
    }

    /// Returns whether either time is within `min_age` of `now`.
    ///
    /// A time just ahead of `now` counts, because a file server's clock may be a little fast. A
    /// time further ahead comes from a wrong clock, such as a camera's, and holds no file back.
    pub fn is_younger_than(self, min_age: Duration, now: FileTime) -> bool {
        self.modified.distance_to(now) < min_age || self.changed.distance_to(now) < min_age
    }

    /// Returns whether every write from `moment` on changes the stamp. A write in the same tick of
    /// the file system's clock as the last write would not.
    pub fn shows_writes_after(self, moment: FileTime) -> bool {
        let is_clear_of_moment = |time: FileTime| time.distance_to(moment) > time.resolution();
        is_clear_of_moment(self.modified) && is_clear_of_moment(self.changed)
    }

    /// Returns how long after `now` the file must stay unchanged to count as finished.
    pub fn time_to_settle(self, now: FileTime) -> Duration {
        // A change time in the future says nothing of the file's age, so the file counts as just
        // changed. A modification time in the future was merely copied with the file.
        let mut last_change = self.changed.min(now);
        if self.modified <= now {
            last_change = last_change.max(self.modified);
        }
        SETTLING_TIME.saturating_sub(last_change.distance_to(now))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::files::dates;

    const NOW: FileTime = FileTime(1_800_000_000 * NANOS_PER_SECOND + 1);
    const YEAR: f64 = 365.0 * 86_400.0;

    /// Returns a stamp whose times are so many seconds after `NOW`.
    fn stamp(modified: f64, changed: f64) -> Stamp {
        let time = |seconds: f64| FileTime(NOW.0 + (seconds * 1e3) as i128 * 1_000_000);
        Stamp {
            size: 1,
            modified: time(modified),
            changed: time(changed),
        }
    }

    #[test]
    fn a_file_is_as_young_as_its_newer_time_and_no_date_holds_it_back_for_ever() {
        for (modified, changed, is_young, seconds_to_settle) in [
            (-1.0, -1.0, true, 9),
            (-YEAR, -4.0, true, 6),
            (-4.0, -YEAR, true, 6),
            (-299.0, -299.0, true, 0),
            (-301.0, -301.0, false, 0),
            (60.0, 60.0, true, 10),
            (YEAR, -301.0, false, 0),
            (YEAR, YEAR, false, 10),
        ] {
            let stamp = stamp(modified, changed);
            let found = (
                stamp.is_younger_than(Duration::from_secs(300), NOW),
                stamp.time_to_settle(NOW).as_secs(),
            );
            assert_eq!(found, (is_young, seconds_to_settle), "{modified} {changed}");
        }
    }

    #[test]
    fn a_stamp_is_trusted_only_once_its_file_system_has_ticked() {
        assert!(!stamp(-YEAR, -0.004).shows_writes_after(NOW));
        assert!(stamp(-YEAR, -0.1).shows_writes_after(NOW));
        assert!(stamp(YEAR, YEAR).shows_writes_after(NOW));
        let on_fat = |seconds_ago: i128| {
            let time = FileTime(NOW.0 - 1 - seconds_ago * NANOS_PER_SECOND);
            Stamp {
                size: 1,
                modified: time,
                changed: time,
            }
        };
        assert!(!on_fat(2).shows_writes_after(NOW));
        assert!(on_fat(4).shows_writes_after(NOW));
    }

    #[test]
    fn any_date_becomes_one_that_a_package_can_show() {
        for (seconds, shown) in [
            (910_692_730_085, "9998-12-31T23:59:59Z"),
            (-11_644_473_600, "1700-01-01T00:00:00Z"),
            (-60, "1969-12-31T23:59:00Z"),
        ] {
            let time = FileTime(seconds * NANOS_PER_SECOND + 5).in_package();
            assert_eq!(dates::format(time), shown);
            assert_eq!(dates::parse(shown), Some(time));
        }
    }
}
