//! A gateway's memory while many uploads arrive at once.

use std::time::Instant;

use anyhow::{Result, ensure};
use dbqs_tests::{Cluster, noise, s3, usage};

use crate::Arguments;
use crate::table::Table;

pub fn run(arguments: &Arguments) -> Result<Table> {
    let mib = arguments.pick(8, 3);
    let mut table = Table::new(format!(
        "4 servers, and a new gateway for each case. All uploads begin at once, and have {mib} MiB each."
    ));
    let object = noise(1, mib << 20);
    for count in [1, 64, 500] {
        let cluster = Cluster::start(4, &[]);
        let address = cluster.address(0);
        let gateway = s3::start_gateway(&cluster, &address);
        let put = |path: &str, body| s3::request(&address, "PUT", path, body, &mut [0; 1024]);
        put("/bench", &[])?;
        let (began, put, object) = (Instant::now(), &put, &object);
        std::thread::scope(|scope| {
            let start = |number| scope.spawn(move || put(&format!("/bench/{number}"), object));
            let uploads = Vec::from_iter((0..count).map(start));
            uploads.into_iter().try_for_each(|it| it.join().unwrap().map(drop))
        })?;
        let rate = (count * object.len()) as f64 / 1e6 / began.elapsed().as_secs_f64();
        table.note(&format!("uploads_{count}"), "MB/s", vec![rate]);
        let peak = usage::peak_mib(gateway.id());
        table.note(&format!("uploads_{count}_peak_memory"), "MiB", vec![peak]);

        let mut answer = vec![0; object.len()];
        s3::request(&address, "GET", &format!("/bench/{}", count - 1), &[], &mut answer)?;
        ensure!(answer == *object, "the object came back wrong");
    }
    Ok(table)
}
