//! Latencies, small enough to travel in every measurement.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Sixteen buckets for each power of two put a percentile within about 3 % of the truth.
const SUB_BITS: u32 = 4;

/// Counts of durations in logarithmic buckets, of which only those in use are stored.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Histogram {
    /// Bucket and count, in order of bucket.
    buckets: Vec<(u16, u64)>,
    total_nanos: u64,
}

#[inline]
fn bucket_of(nanos: u64) -> u16 {
    let shift = (nanos | 1).ilog2().saturating_sub(SUB_BITS);
    ((u64::from(shift) << SUB_BITS) + (nanos >> shift)) as u16
}

fn middle_of(bucket: u16) -> Duration {
    let shift = u32::from(bucket >> SUB_BITS).saturating_sub(1).min(63 - SUB_BITS);
    let lowest = (u64::from(bucket) - (u64::from(shift) << SUB_BITS)).saturating_mul(1 << shift);
    Duration::from_nanos(lowest.saturating_add((1 << shift) / 2))
}

impl Histogram {
    #[inline]
    pub fn record(&mut self, duration: Duration) {
        let nanos = u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX);
        self.total_nanos = self.total_nanos.saturating_add(nanos);
        self.add(bucket_of(nanos), 1);
    }

    pub fn merge(&mut self, other: &Histogram) {
        self.total_nanos = self.total_nanos.saturating_add(other.total_nanos);
        for &(bucket, count) in &other.buckets {
            self.add(bucket, count);
        }
    }

    #[inline]
    fn add(&mut self, bucket: u16, count: u64) {
        match self.buckets.binary_search_by_key(&bucket, |entry| entry.0) {
            Ok(at) => self.buckets[at].1 = self.buckets[at].1.saturating_add(count),
            Err(at) => self.buckets.insert(at, (bucket, count)),
        }
    }

    pub fn count(&self) -> u64 {
        self.buckets.iter().fold(0, |sum, (_, count)| sum.saturating_add(*count))
    }

    pub fn is_empty(&self) -> bool {
        self.buckets.is_empty()
    }

    /// The exact mean, or `None` if nothing was recorded.
    pub fn mean(&self) -> Option<Duration> {
        self.total_nanos.checked_div(self.count()).map(Duration::from_nanos)
    }

    /// The duration that `percent` (0 to 100) of the recorded ones do not exceed.
    pub fn percentile(&self, percent: f64) -> Option<Duration> {
        let count = self.count();
        let rank = ((percent * count as f64 / 100.0).ceil() as u64).min(count).max(1);
        let mut seen = 0_u64;
        self.buckets.iter().find_map(|&(bucket, count)| {
            seen = seen.saturating_add(count);
            (seen >= rank).then(|| middle_of(bucket))
        })
    }
}
