//! A disk that knows what has been flushed, and that can fail any call.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::{self, File},
    io::{self, ErrorKind},
    path::{Path, PathBuf},
    sync::Mutex,
};

use dbqs_store::segments::{Device, RealDevice};
use rand::{Rng, SeedableRng, rngs::StdRng};
use tempfile::TempDir;

use crate::model::{copy, files, is_segment};

const SECTOR_BYTES: usize = 512;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Call {
    Open,
    Create,
    Write,
    Flush,
}

pub struct State {
    root: PathBuf,
    rng: StdRng,
    /// The flushed contents of each segment.
    flushed: BTreeMap<PathBuf, Vec<u8>>,
    /// The segments that the folder had when it was last flushed.
    listed: BTreeSet<PathBuf>,
    pub calls: usize,
    /// From this call on, these kinds fail with this error.
    pub failure: Option<(usize, &'static [Call], ErrorKind)>,
    /// If set, what a power cut at each call would have left.
    pub cuts: Option<Vec<TempDir>>,
}

pub struct Disk(pub Mutex<State>);

impl State {
    /// Of what was not flushed, any sectors and any new files survive, and deleted ones may return.
    pub fn power_cut(&mut self) -> TempDir {
        let image = copy(&self.root);
        let present = files(&self.root).into_iter().filter(|it| is_segment(it));
        for path in BTreeSet::from_iter(present.chain(self.listed.clone())) {
            let (to, written) =
                (image.path().join(path.strip_prefix(&self.root).unwrap()), fs::read(&path).ok());
            if self.listed.contains(&path) != written.is_some() && self.rng.r#gen() {
                fs::remove_file(to).ok();
                continue;
            }
            let (mut left, written) =
                (self.flushed.get(&path).cloned().unwrap_or_default(), written.unwrap_or_default());
            let loss = [0.0, 0.1, 0.5][self.rng.gen_range(0..3)];
            let end = if self.rng.gen_bool(0.7) {
                written.len()
            } else {
                self.rng.gen_range(0..=written.len())
            };
            let mut is_lost = self.rng.gen_bool(loss);
            left.resize(left.len().max(end), 0);
            for (at, byte) in written.iter().enumerate().take(end) {
                is_lost = if at % SECTOR_BYTES == 0 { self.rng.gen_bool(loss) } else { is_lost };
                left[at] = if is_lost { left[at] } else { *byte };
            }
            fs::write(to, left).unwrap();
        }
        if self.rng.r#gen() {
            fs::remove_file(image.path().join("data/segments/last-batch")).ok();
        }
        image
    }

    fn call(&mut self, call: Call) -> io::Result<()> {
        self.calls += 1;
        if self.cuts.is_some() {
            let image = self.power_cut();
            self.cuts.as_mut().unwrap().push(image);
        }
        match self.failure {
            Some((from, calls, error)) if from <= self.calls && calls.contains(&call) => {
                Err(error.into())
            }
            _ => Ok(()),
        }
    }
}

impl Disk {
    pub fn new(root: &Path, seed: u64) -> Self {
        let (flushed, listed, rng) =
            (BTreeMap::new(), BTreeSet::new(), StdRng::seed_from_u64(seed));
        Self(Mutex::new(State {
            root: root.into(),
            rng,
            flushed,
            listed,
            calls: 0,
            failure: None,
            cuts: None,
        }))
    }

    /// One on which all that `root` holds has been flushed.
    pub fn over_durable(root: &Path, seed: u64) -> Self {
        let disk = Self::new(root, seed);
        for path in files(root).into_iter().filter(|it| is_segment(it)) {
            disk.state().flushed.insert(path.clone(), fs::read(&path).unwrap());
            disk.state().listed.insert(path);
        }
        disk
    }

    pub fn state(&self) -> std::sync::MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }
}

impl Device for Disk {
    /// It changes nothing, so it is not counted as a step.
    fn open(&self, path: &Path) -> io::Result<File> {
        match self.state().failure {
            Some((_, calls, error)) if calls.contains(&Call::Open) => Err(error.into()),
            _ => RealDevice.open(path),
        }
    }

    fn create(&self, path: &Path) -> io::Result<File> {
        self.state().call(Call::Create)?;
        RealDevice.create(path)
    }

    /// One that fails has written half.
    fn write(&self, file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
        RealDevice.write(file, &bytes[..bytes.len() / 2], offset)?;
        self.state().call(Call::Write)?;
        RealDevice.write(file, bytes, offset)
    }

    fn flush(&self, _: &File, path: &Path) -> io::Result<()> {
        let mut state = self.state();
        state.call(Call::Flush)?;
        state.flushed.insert(path.into(), fs::read(path)?);
        Ok(())
    }

    fn flush_folder(&self, _: &Path) -> io::Result<()> {
        let mut state = self.state();
        state.call(Call::Flush)?;
        state.listed = files(&state.root).into_iter().filter(|it| is_segment(it)).collect();
        Ok(())
    }
}
