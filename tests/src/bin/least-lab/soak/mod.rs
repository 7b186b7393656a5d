//! The soak: scenes drawn at random, watched at both ends by the real `least-bpf`, and scored
//! against what was really dropped.
//!
//! [`draw`] makes a [`scene::Scene`]. [`play`] builds its [`network`], installs the [`rules`] that
//! count and drop packets, runs its [`traffic`], and gathers the [`truth`]. [`score`] holds the
//! reports' [`figures`] and [`claims`] against that, and [`targets`] judges the whole run.
//! One scene in four is an [`incident`] instead, where only the findings are judged.

mod ci;
mod claims;
mod connection;
mod draw;
mod fault;
mod figures;
mod incident;
mod kernel;
mod network;
mod nginx;
mod play;
mod rules;
mod scene;
mod score;
mod targets;
mod traffic;
mod truth;

use std::fmt::Display;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::parallel::in_parallel;
use incident::Staged;
use scene::Scene;
use score::Outcome;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Decides the scenes [default: a new one, which is printed]
    #[arg(long)]
    seed: Option<u64>,
    /// How many scenes to play
    #[arg(long, value_name = "N", default_value_t = 300)]
    scenes: u64,
    /// Only the scenes with these indexes, counted from 0
    #[arg(long, value_name = "INDEX,...", value_delimiter = ',')]
    only: Vec<u64>,
    /// How many scenes to play at a time
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..))]
    jobs: u8,
    /// Keep every scene's recordings and truth here, and not only those of the scenes that fail
    #[arg(long, value_name = "DIR")]
    keep: Option<PathBuf>,
    /// Play a short fixed set, and check only what does not depend on chance
    #[arg(long, conflicts_with_all = ["seed", "scenes"])]
    ci: bool,
    /// Play nothing; score what `least-bpf read` makes of the recordings kept here
    #[arg(long, value_name = "DIR", conflicts_with_all = ["seed", "scenes", "keep"])]
    rescore: Option<PathBuf>,
}

impl Options {
    fn chooses(&self, index: u64) -> bool {
        self.only.is_empty() || self.only.contains(&index)
    }
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let outcomes = match &options.rescore {
        Some(directory) => rescore(options, directory)?,
        None => play_all(options, &scenes(options))?,
    };
    let mut targets = targets::of_claims(&outcomes);
    if !options.ci {
        targets.extend(targets::of_estimates(&outcomes));
    }
    targets::print_remarks(&outcomes);
    targets::print(&targets);
    let missed = targets.iter().filter(|target| target.is_missed()).count();
    ensure!(missed == 0, "{missed} of {} targets missed", targets.len());
    Ok(())
}

enum Drawn {
    Scene(Scene),
    Incident(Staged),
}

fn scenes(options: &Options) -> Vec<Drawn> {
    if options.ci {
        let all = (0..).zip(ci::scenes());
        let chosen = all.filter(|&(index, _)| options.chooses(index));
        return chosen.map(|(_, scene)| Drawn::Scene(scene)).collect();
    }
    let seed = options
        .seed
        .unwrap_or_else(|| rand::random_range(0..1_000_000));
    println!("Seed {seed}. A scene is named SEED-INDEX.");
    let mut indexes = options.only.clone();
    if indexes.is_empty() {
        indexes.extend(0..options.scenes);
    }
    let draw = |index| match Staged::draw(seed, index) {
        Some(staged) => Drawn::Incident(staged),
        None => Drawn::Scene(draw::scene(seed, index)),
    };
    indexes.into_iter().map(draw).collect()
}

fn play_all(options: &Options, scenes: &[Drawn]) -> Result<Vec<Outcome>> {
    ensure!(!scenes.is_empty(), "there is no scene to play");
    // This process holds both ends of thousands of connections.
    let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)?;
    let root = match &options.keep {
        Some(directory) => directory.clone(),
        None => tempfile::TempDir::with_prefix("least-soak-")?.keep(),
    };
    let outcomes = in_parallel(scenes, options.jobs.into(), |drawn| {
        let started = Instant::now();
        let scene = match drawn {
            Drawn::Scene(scene) => scene,
            Drawn::Incident(staged) => {
                let played = staged.incident.play(staged.variant);
                let outcome = played.map_or_else(Outcome::Failed, Outcome::Judged);
                print_line(&staged.name, staged, &outcome, started);
                return outcome;
            }
        };
        let directory = root.join(&scene.name);
        let played = make_empty(&directory).and_then(|()| play::play(scene, &directory));
        let outcome = Outcome::new(scene, played);
        print_line(&scene.name, scene, &outcome, started);
        if options.keep.is_none() && outcome.is_right() {
            let _ = fs::remove_dir_all(&directory);
        }
        outcome
    });
    // Only an empty directory can be removed.
    if fs::remove_dir(&root).is_err() {
        println!("\nRecordings and truth are in {}.", root.display());
    }
    Ok(outcomes)
}

/// An earlier run's recording must never be scored against this run's truth.
fn make_empty(directory: &Path) -> Result<()> {
    if directory.exists() {
        fs::remove_dir_all(directory)?;
    }
    fs::create_dir_all(directory).with_context(|| format!("cannot make {}", directory.display()))
}

fn rescore(options: &Options, root: &Path) -> Result<Vec<Outcome>> {
    let entries = fs::read_dir(root).with_context(|| format!("cannot list {}", root.display()))?;
    let mut kept = Vec::new();
    for entry in entries {
        let directory = entry?.path();
        let name = directory.to_string_lossy();
        let index = name.rsplit('-').next().and_then(|it| it.parse().ok());
        if directory.is_dir() && index.is_some_and(|it| options.chooses(it)) {
            kept.push((play::load(&directory)?, directory));
        }
    }
    ensure!(!kept.is_empty(), "{} holds no such scene", root.display());
    kept.sort_by(|(_, a), (_, b)| a.cmp(b));
    Ok(in_parallel(
        &kept,
        options.jobs.into(),
        |(played, directory)| {
            let started = Instant::now();
            let reports = play::replay(&played.scene, directory);
            let outcome = Outcome::new(&played.scene, reports.map(|it| (played.truth.clone(), it)));
            print_line(&played.scene.name, &played.scene, &outcome, started);
            outcome
        },
    ))
}

fn print_line(name: &str, scene: &impl Display, outcome: &Outcome, started: Instant) {
    let status = outcome.status();
    let seconds = started.elapsed().as_secs_f64();
    println!("{name} {status:8} {seconds:4.1}s  {scene}: {outcome}");
}
