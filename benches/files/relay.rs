//! A TCP relay that stands in for the path to storage: slow, distant, or with a cap on each connection.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{Instant, sleep, sleep_until};

/// The timer is this coarse, so a connection may make up for as much lost time.
const BURST: Duration = Duration::from_millis(5);
/// What one connection may have under way, which is what Linux's default buffers allow.
const WINDOW_BYTES: usize = 4 << 20;

#[derive(Clone, Copy, Default)]
pub struct Path {
    /// In bytes a second, for each connection and direction.
    pub each_connection: Option<f64>,
    /// In bytes a second, for all connections together in each direction.
    pub link: Option<f64>,
    /// A new connection takes one more. TCP's slow start and packet loss are not imitated.
    pub round_trip: Duration,
}

pub struct Relay {
    pub origin: String,
    directions: [Arc<Direction>; 2],
}

struct Direction {
    path: Path,
    /// When the link is free again.
    due: Mutex<Instant>,
    bytes: AtomicU64,
}

impl Relay {
    pub async fn start(server_origin: &str, path: Path) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let origin = format!("http://{}", listener.local_addr().unwrap());
        let address = server_origin.strip_prefix("http://").unwrap().to_owned();
        let directions = [(); 2].map(|()| {
            Arc::new(Direction {
                path,
                due: Instant::now().into(),
                bytes: 0.into(),
            })
        });
        let [up, down] = directions.clone();
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                let server = TcpStream::connect(&address).await.unwrap();
                let up = up.clone();
                let down = down.clone();
                client
                    .set_nodelay(true)
                    .and(server.set_nodelay(true))
                    .unwrap();
                tokio::spawn(async move {
                    sleep(path.round_trip).await;
                    let (from_client, to_client) = client.into_split();
                    let (from_server, to_server) = server.into_split();
                    let _ = tokio::try_join!(
                        up.forward(from_client, to_server),
                        down.forward(from_server, to_client)
                    );
                });
            }
        });
        Self { origin, directions }
    }

    /// Up and down, with the heads of requests and replies.
    pub fn bytes(&self) -> [u64; 2] {
        self.directions
            .each_ref()
            .map(|direction| direction.bytes.load(Relaxed))
    }
}

impl Direction {
    async fn forward(
        &self,
        mut from: impl AsyncRead + Unpin,
        mut to: impl AsyncWrite + Unpin,
    ) -> std::io::Result<()> {
        let Path {
            each_connection,
            link,
            round_trip,
        } = self.path;
        let window = Arc::new(Semaphore::new(WINDOW_BYTES));
        let (sender, mut under_way) = mpsc::unbounded_channel();
        // A slow link takes turns between its connections about every 20 ms.
        let piece_bytes = link
            .map_or(usize::MAX, |rate| rate as usize / 50)
            .min(128 << 10);
        let send = async move {
            let mut buffer = vec![0; piece_bytes];
            let mut own_due = Instant::now();
            while let length @ 1.. = from.read(&mut buffer).await? {
                let permit = window
                    .clone()
                    .acquire_many_owned(length as u32)
                    .await
                    .unwrap();
                let pace = |due: &mut Instant, rate: f64| {
                    *due = (*due).max(Instant::now() - BURST)
                        + Duration::from_secs_f64(length as f64 / rate);
                    *due
                };
                let due = [
                    each_connection.map(|rate| pace(&mut own_due, rate)),
                    link.map(|rate| pace(&mut self.due.lock(), rate)),
                ];
                if let Some(due) = due.into_iter().flatten().max() {
                    sleep_until(due).await;
                }
                self.bytes.fetch_add(length as u64, Relaxed);
                let _ = sender.send((
                    Instant::now() + round_trip / 2,
                    buffer[..length].to_vec(),
                    permit,
                ));
            }
            Ok(())
        };
        let deliver = async {
            while let Some((arrival, bytes, permit)) = under_way.recv().await {
                if arrival > Instant::now() {
                    sleep_until(arrival).await;
                }
                to.write_all(&bytes).await?;
                // The acknowledgement takes the other half of the round trip.
                tokio::spawn(async move {
                    sleep(round_trip / 2).await;
                    drop(permit);
                });
            }
            to.shutdown().await
        };
        tokio::try_join!(send, deliver).map(drop)
    }
}
