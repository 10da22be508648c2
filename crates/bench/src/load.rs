//! A closed loop of 1 KiB reads and writes, the same for dbqs and for etcd.

use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bytes::Bytes;
use dbqs_client::{Bucket, Client};
use dbqs_tests::{Cluster, noise};
use futures_util::future::try_join_all;
use rand::{Rng, SeedableRng, rngs::StdRng};

use crate::etcd;

const VALUE_BYTES: usize = 1024;
pub const MANY: usize = 256;
static NOISE: LazyLock<Bytes> = LazyLock::new(|| noise(1, 1 << 24).into());

#[derive(Clone)]
pub enum Store {
    /// With the length of its values.
    Dbqs(Bucket, usize),
    Etcd(etcd::Client),
}

#[derive(Clone, Copy)]
pub struct Mix {
    pub keys: usize,
    pub reads: f64,
    pub zipfian: bool,
    pub in_flight: usize,
}

pub struct Sample {
    pub operations: usize,
    pub per_second: f64,
    pub median_ms: f64,
    pub p99_ms: f64,
}

pub fn key(number: usize) -> String {
    format!("key{number:08}")
}

impl Mix {
    pub fn uniform(keys: usize, reads: f64, in_flight: usize) -> Self {
        Self { keys, reads, zipfian: false, in_flight }
    }

    /// For each key, the sum of the weights up to it. YCSB's exponent is 0.99.
    fn cumulative_weights(&self) -> Vec<f64> {
        let weights =
            (1..=self.keys).take_while(|_| self.zipfian).map(|rank| (rank as f64).powf(-0.99));
        weights.scan(0.0, |sum, weight| Some((*sum += weight, *sum).1)).collect()
    }
}

impl Store {
    pub async fn of(cluster: &Cluster) -> Result<Self> {
        Self::with_values_of(cluster, VALUE_BYTES).await
    }

    pub async fn with_values_of(cluster: &Cluster, bytes: usize) -> Result<Self> {
        Ok(Self::Dbqs(Client::from_profile(cluster.profile()).await?.bucket("bench")?, bytes))
    }

    fn value(&self, number: usize) -> Bytes {
        let length = if let Self::Dbqs(_, length) = self { *length } else { VALUE_BYTES };
        let start = number * 1031 % (NOISE.len() - length);
        NOISE.slice(start..start + length)
    }

    pub async fn write(&self, number: usize) -> Result<()> {
        match self {
            Self::Dbqs(bucket, _) => {
                Ok(bucket.put(&key(number), self.value(number)).await.map(drop)?)
            }
            Self::Etcd(client) => client.put(key(number), self.value(number)).await,
        }
    }

    pub async fn read(&self, number: usize) -> Result<()> {
        let found = match self {
            Self::Dbqs(bucket, _) => bucket.get(&key(number)).await?.map(|it| it.into_bytes()),
            Self::Etcd(client) => client.get(key(number)).await?,
        };
        ensure!(found == Some(self.value(number)), "{} came back wrong", key(number));
        Ok(())
    }

    pub async fn fill(&self, numbers: std::ops::Range<usize>) -> Result<()> {
        let writer = |first| {
            let (store, numbers) = (self.clone(), numbers.clone());
            tokio::spawn(async move {
                for number in numbers.skip(first).step_by(MANY) {
                    store.write(number).await?;
                }
                anyhow::Ok(())
            })
        };
        try_join_all((0..MANY).map(writer)).await?.into_iter().collect()
    }

    pub async fn run(&self, mix: Mix, length: Duration) -> Result<Sample> {
        let (weights, began) = (Arc::new(mix.cumulative_weights()), Instant::now());
        let worker = |_| {
            let (store, weights) = (self.clone(), weights.clone());
            tokio::spawn(async move {
                let (mut rng, mut latencies) = (StdRng::from_entropy(), Vec::new());
                let mut last = Instant::now();
                while last < began + length {
                    let number = match weights.last().map(|total| rng.gen_range(0.0..*total)) {
                        Some(drawn) => weights.partition_point(|sum| *sum < drawn),
                        None => rng.gen_range(0..mix.keys),
                    };
                    match rng.gen_bool(mix.reads) {
                        true => store.read(number).await?,
                        false => store.write(number).await?,
                    }
                    let before = std::mem::replace(&mut last, Instant::now());
                    latencies.push(last - before);
                }
                anyhow::Ok(latencies)
            })
        };
        let mut latencies = try_join_all((0..mix.in_flight).map(worker))
            .await?
            .into_iter()
            .collect::<Result<Vec<_>>>()?
            .concat();
        let (operations, took) = (latencies.len(), began.elapsed());
        latencies.sort_unstable();
        let at = |share: f64| latencies[(operations as f64 * share) as usize].as_secs_f64() * 1e3;
        Ok(Sample {
            operations,
            per_second: operations as f64 / took.as_secs_f64(),
            median_ms: at(0.5),
            p99_ms: at(0.99),
        })
    }
}

/// One figure of each sample, for both sides.
pub fn column<T>(sides: &[Vec<T>; 2], figure: impl Fn(&T) -> f64) -> [Vec<f64>; 2] {
    sides.each_ref().map(|samples| samples.iter().map(&figure).collect())
}
