//! Runs every scenario with every fault at every call, and then with pairs of faults.
//!
//! A second fault can strike at any call after the first fault, including calls that only happen
//! because of the first fault. The variable `FAULT_PAIRS` sets the size of the seeded sample of
//! pairs. With `FAULT_PAIRS=all`, as in the soak test, every pair is run.

use std::fmt::Write;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use super::faults::{Fault, Point};
use super::rules::Breach;
use super::scenario::{Destination, Plot, Scenario};
use super::world::World;

const SAMPLED_PAIRS: usize = 500;
const SEED: u64 = 8787;
const BREACHES_SHOWN: usize = 5;

/// Describes a run in advance, by its scenario and the faults that strike.
#[derive(Clone)]
struct Schedule {
    scenario: Scenario,
    /// Pairs the index of a call with the fault that strikes that call.
    faults: Vec<(usize, Fault)>,
}

/// Holds the outcome of a schedule: the calls that were made, and any breach of a rule.
struct Run {
    schedule: Schedule,
    points: Vec<Point>,
    breach: Option<Breach>,
}

impl Schedule {
    /// Returns the fault that strikes the call with this index, if any.
    fn fault_at(&self, index: usize) -> Option<Fault> {
        let (_, fault) = self.faults.iter().find(|(call, _)| *call == index)?;
        Some(*fault)
    }

    fn run(self) -> Run {
        World::run(async |world| {
            let schedule = self.clone();
            world.inject(move |index, _| schedule.fault_at(index));
            let breach = self.scenario.play(world.clone()).await.err();
            let points = std::mem::take(&mut world.history.lock().points);
            Run {
                schedule: self,
                points,
                breach,
            }
        })
    }
}

impl Run {
    /// Returns every schedule that adds one more fault after this run's last fault.
    fn extensions(&self) -> Vec<Schedule> {
        let first = self
            .schedule
            .faults
            .last()
            .map_or(0, |(index, _)| index + 1);
        let mut schedules = Vec::new();
        for (index, point) in self.points.iter().enumerate().skip(first) {
            for fault in point.faults(self.schedule.scenario.plot.has_key()) {
                let mut schedule = self.schedule.clone();
                schedule.faults.push((index, fault));
                schedules.push(schedule);
            }
        }
        schedules
    }

    /// Runs a schedule from `extensions`, and asserts that the new run makes the same calls as this
    /// run up to the added fault.
    fn extend(&self, schedule: Schedule) -> Run {
        let (index, _) = *schedule.faults.last().unwrap();
        let run = schedule.run();
        assert!(
            run.points.get(..=index) == self.points.get(..=index),
            "the simulation is not deterministic:\n{}\n{}",
            self.describe(),
            run.describe()
        );
        run
    }

    fn describe(&self) -> String {
        let mut text = format!("{:?}\n", self.schedule.scenario);
        if let Some(breach) = &self.breach {
            writeln!(text, "rule {} is broken: {}", breach.rule, breach.fact).unwrap();
        }
        for (index, point) in self.points.iter().enumerate() {
            match self.schedule.fault_at(index) {
                Some(fault) => writeln!(text, "{point}  <- {fault:?}").unwrap(),
                None => writeln!(text, "{point}").unwrap(),
            }
        }
        text
    }
}

/// Applies `work` to the items on all cores, and returns the results in the order of the items.
fn in_parallel<T: Sync, R: Send>(items: &[T], work: impl Fn(&T) -> R + Sync) -> Vec<R> {
    let next = AtomicUsize::new(0);
    let results = Mutex::new(Vec::new());
    let work_through = || {
        loop {
            let index = next.fetch_add(1, Relaxed);
            let Some(item) = items.get(index) else {
                return;
            };
            let result = work(item);
            results.lock().push((index, result));
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().unwrap().get() {
            scope.spawn(work_through);
        }
    });
    let mut results = results.into_inner();
    results.sort_by_key(|(index, _)| *index);
    results.into_iter().map(|(_, result)| result).collect()
}

fn assert_no_breach(what: &str, count: usize, runs: &[Run]) {
    let broken = Vec::from_iter(runs.iter().filter(|run| run.breach.is_some()));
    println!(
        "{count} schedules with {what}, of which {} break a rule",
        broken.len()
    );
    let shown = Vec::from_iter(broken.iter().take(BREACHES_SHOWN).map(|run| run.describe()));
    assert!(broken.is_empty(), "{}", shown.join("\n"));
}

fn runs_without_faults() -> Vec<Run> {
    let mut runs = Vec::new();
    for destination in Destination::ALL {
        for plot in Plot::ALL {
            let schedule = Schedule {
                scenario: Scenario { destination, plot },
                faults: Vec::new(),
            };
            runs.push(schedule.run());
        }
    }
    runs
}

fn check_sample_of_pairs(singles: &[Run], count: usize) {
    let mut random = StdRng::seed_from_u64(SEED);
    let mut sample = Vec::new();
    while sample.len() < count {
        let single = singles.choose(&mut random).unwrap();
        if let Some(pair) = single.extensions().choose(&mut random) {
            sample.push((single, pair.clone()));
        }
    }
    let pairs = in_parallel(&sample, |(single, pair)| single.extend(pair.clone()));
    assert_no_breach("two faults", count, &pairs);
}

/// Runs every pair of faults. Only the runs that break a rule are kept, because all runs together
/// would not fit in memory.
fn check_all_pairs(singles: &[Run]) {
    let broken = in_parallel(singles, |single| {
        let pairs = single
            .extensions()
            .into_iter()
            .map(|pair| single.extend(pair));
        Vec::from_iter(pairs.filter(|run| run.breach.is_some()))
    });
    let count = singles.iter().map(|single| single.extensions().len()).sum();
    assert_no_breach(
        "two faults",
        count,
        &Vec::from_iter(broken.into_iter().flatten()),
    );
}

#[test]
fn the_five_rules_hold_under_every_fault_at_every_call() {
    let plain = runs_without_faults();
    assert_no_breach("no fault", plain.len(), &plain);

    let mut schedules = Vec::new();
    for run in &plain {
        schedules.extend(run.extensions().into_iter().map(|schedule| (run, schedule)));
    }
    let singles = in_parallel(&schedules, |(run, schedule)| run.extend(schedule.clone()));
    assert_no_breach("one fault", singles.len(), &singles);

    match std::env::var("FAULT_PAIRS").as_deref() {
        Ok("all") => check_all_pairs(&singles),
        Ok(count) => check_sample_of_pairs(
            &singles,
            count.parse().expect("FAULT_PAIRS is a number or `all`"),
        ),
        Err(_) => check_sample_of_pairs(&singles, SAMPLED_PAIRS),
    }
}
