//! A camera uploads a backlog of frames to a base station over loopback. Meanwhile an urgent call
//! overtakes the backlog, one frame is raised out of it, and another is cancelled.

use std::error::Error;
use std::time::Duration;

use atp::{Config, Endpoint, Identity, Priority, Reply};
use bytes::Bytes;

const COMMAND: Priority = Priority::foreground(0);
const WANTED_FRAME: Priority = Priority::foreground(1);
const FRAME: Priority = Priority::background(0);

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let config = Config::new(b"camera/1");
    let (station_key, camera_key) = (Identity::generate()?, Identity::generate()?);

    let station = Endpoint::server("127.0.0.1:0".parse()?, &station_key, config.clone())?;
    let (address, known_camera) = (station.local_addr(), camera_key.fingerprint());
    tokio::spawn(async move {
        while let Some(connection) = station.accept().await {
            if connection.peer() != known_camera {
                connection.close(1, "unknown camera");
                continue;
            }
            tokio::spawn(async move {
                while let Ok(request) = connection.accept().await {
                    request.reply("ok".into());
                }
            });
        }
    });

    let camera = Endpoint::client(&camera_key, config)?;
    let connection = camera.connect(address, station_key.fingerprint()).await?;
    let frame = Bytes::from(vec![0; 1 << 20]);
    let upload = || connection.call(FRAME, frame.clone()).timeout(Duration::from_secs(5));
    let _backlog: Vec<_> = (0..100).map(|_| upload()).collect();
    let [last, wanted, unwanted] = [upload(), upload(), upload()];

    show("urgent call", &connection.call(COMMAND, "status".into()).await?);
    wanted.handle().set_priority(WANTED_FRAME);
    show("raised frame", &wanted.await?);
    unwanted.handle().cancel();
    if let Err(error) = unwanted.await {
        println!("{:14} {error}", "unwanted frame");
    }
    show("last frame", &last.await?);

    let link = connection.link();
    println!("link: {} MB/s, round trip {:.1?}", link.send_bytes_per_second >> 20, link.rtt);
    camera.shutdown().await;
    Ok(())
}

fn show(what: &str, Reply { timing, .. }: &Reply) {
    println!("{what:14} queued {:>8.1?}, in transit {:>8.1?}", timing.queued, timing.in_transit);
}
