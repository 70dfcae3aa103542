//! The proxy's peak memory, which must not grow with the size of a file or the number of clients.

use futures_util::future::join_all;

use crate::common::{Report, memory_mib};
use crate::rig::{MIB, Rig};

/// The default of `files.memory`, and the allowance for everything else.
const LIMIT_MIB: f64 = 128.0 + 48.0;

pub async fn peaks(binary: &str, report: &mut Report) {
    for (name, clients, mib) in [
        ("1 GiB", 1, 1024),
        ("10 GiB", 1, 10_240),
        ("32 clients of 128 MiB", 32, 128),
    ] {
        let rig = Rig::start(binary, std::env::temp_dir().to_str().unwrap(), None).await;
        std::fs::File::create(rig.path("source"))
            .unwrap()
            .set_len((mib * MIB) as u64)
            .unwrap();
        let round_trip = async |_| {
            let (_, package) = rig.upload("source", "/a").await;
            let (_, size) = rig
                .curl(&[
                    "-o",
                    "/dev/null",
                    "-w",
                    "%{size_download}",
                    &rig.url(&package, "a"),
                ])
                .await;
            assert_eq!(size, (mib * MIB).to_string());
        };
        join_all((0..clients).map(round_trip)).await;
        report.goal(
            &format!("{name}, up and down: peak MiB"),
            memory_mib(&rig.proxy.process, "VmHWM"),
            ..=LIMIT_MIB,
        );
    }
}
