//! Which of a description's points this device has. One that only an item gives is listed once it has had a value.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::driver::{Context, Setup};
use crate::families::described::format::description::Description;
use crate::families::described::format::reply::Readings;
use crate::model::{Update, Value};

/// A device may take turns with several telegrams, so an earlier run's points are left alone for a while.
const USUAL_ROUND: Duration = Duration::from_secs(30);

/// Whether the device may have points that are not listed yet.
#[derive(Clone, Copy, PartialEq)]
enum Progress {
    AwaitingFirstReadings,
    /// The list counts as complete with the first readings that come at or after this time.
    CollectingUntil(Instant),
    Complete,
}

pub struct Roster {
    description: Arc<Description>,
    is_listed: Vec<bool>,
    progress: Progress,
}

impl Roster {
    pub fn new(description: Arc<Description>, setup: &Setup) -> Self {
        let is_insisted_on = |point: usize| setup.is_configured(&description.specs[point].point.name);
        let is_listed: Vec<_> =
            (0..description.specs.len()).map(|it| !description.may_be_absent(it) || is_insisted_on(it)).collect();
        let progress = if is_listed.contains(&false) { Progress::AwaitingFirstReadings } else { Progress::Complete };
        Self { description, is_listed, progress }
    }

    pub fn inherit(&mut self, earlier: &Self) {
        let listed = || earlier.description.specs.iter().zip(&earlier.is_listed).filter(|(_, is_listed)| **is_listed);
        for (spec, is_listed) in self.description.specs.iter().zip(&mut self.is_listed) {
            *is_listed |= listed().any(|(same, _)| same.point.name == spec.point.name);
        }
    }

    pub fn announce(&self, setup: &Setup, cx: &mut Context) {
        let listed = self.description.specs.iter().zip(&self.is_listed).filter(|(_, is_listed)| **is_listed);
        let points = listed.map(|(spec, _)| &spec.point).filter(|point| setup.wants(point)).cloned().collect();
        cx.tell(if self.progress == Progress::Complete { Update::Points(points) } else { Update::PointsSoFar(points) });
    }

    /// Must come before the readings are told.
    pub fn admit(&mut self, readings: &Readings, setup: &Setup, cx: &mut Context) {
        let mut has_grown = false;
        for reading in readings.iter().filter(|reading| reading.value != Value::Unknown) {
            has_grown |= !std::mem::replace(&mut self.is_listed[reading.point], true);
        }
        if self.progress == Progress::AwaitingFirstReadings {
            self.progress = Progress::CollectingUntil(cx.now + self.description.stale.unwrap_or(USUAL_ROUND));
        }
        let completes = matches!(self.progress, Progress::CollectingUntil(end) if end <= cx.now);
        if completes {
            self.progress = Progress::Complete;
        }
        if has_grown || completes {
            self.announce(setup, cx);
        }
    }
}
