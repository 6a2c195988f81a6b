//! Writes one large file while a second thread syncs it, with no server: `stream-loop DIR MEBIBYTES`.
//! The disk never waits, so the MiB per second that it prints are about the most for a synced upload.

use std::fs::File;
use std::io::{self, Write};
use std::sync::mpsc::sync_channel;
use std::time::Instant;

use ourdav_bench::write_out;

const STEP_MEBIBYTES: u32 = 8;

fn main() -> anyhow::Result<()> {
    let [_, folder, mebibytes] = &std::env::args().collect::<Vec<_>>()[..] else {
        anyhow::bail!("usage: stream-loop DIR MEBIBYTES");
    };
    let (mebibytes, mut noise): (u32, _) = (mebibytes.parse()?, vec![0; 1 << 20]);
    fastrand::fill(&mut noise);
    let started = Instant::now();
    let mut file = &File::create_new(format!("{folder}/file"))?;
    std::thread::scope(|scope| {
        let (step, steps) = sync_channel(0);
        let syncing = scope.spawn(move || steps.iter().try_for_each(|()| write_out(file)));
        for written in 1..=mebibytes {
            file.write_all(&noise)?;
            if written % STEP_MEBIBYTES == 0 && step.send(()).is_err() {
                break;
            }
        }
        drop(step);
        syncing.join().unwrap_or(Err(io::ErrorKind::Other.into()))
    })?;
    file.sync_all()?;
    File::open(folder)?.sync_all()?;
    println!("{}", f64::from(mebibytes) / started.elapsed().as_secs_f64());
    Ok(())
}
