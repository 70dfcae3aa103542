//! A TCP relay that stands in for a long path to storage.

use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{Instant, sleep, sleep_until};

/// The timer is this coarse, so a connection may make up for as much lost time.
const BURST: Duration = Duration::from_millis(5);

#[derive(Clone, Copy, Default)]
pub struct Path {
    /// For each connection and direction.
    pub bytes_per_second: Option<f64>,
    /// Added to each request.
    pub delay: Duration,
}

/// Returns the relay's origin.
pub async fn start(server_origin: &str, path: Path) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let origin = format!("http://{}", listener.local_addr().unwrap());
    let address = server_origin.strip_prefix("http://").unwrap().to_owned();
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            let server = TcpStream::connect(&address).await.unwrap();
            client.set_nodelay(true).and(server.set_nodelay(true)).unwrap();
            let ((from_client, to_client), (from_server, to_server)) = (client.into_split(), server.into_split());
            tokio::spawn(forward(from_client, to_server, path));
            tokio::spawn(forward(from_server, to_client, path));
        }
    });
    origin
}

async fn forward(mut from: impl AsyncRead + Unpin, mut to: impl AsyncWrite + Unpin, path: Path) -> std::io::Result<()> {
    let (mut buffer, mut due) = (vec![0; 128 << 10], Instant::now());
    while let length @ 1.. = from.read(&mut buffer).await? {
        let starts_request =
            ["GET /", "PUT /", "POST /"].iter().any(|start| buffer[..length].starts_with(start.as_bytes()));
        if starts_request && !path.delay.is_zero() {
            sleep(path.delay).await;
        }
        if let Some(rate) = path.bytes_per_second {
            due = due.max(Instant::now() - BURST) + Duration::from_secs_f64(length as f64 / rate);
            sleep_until(due).await;
        }
        to.write_all(&buffer[..length]).await?;
    }
    to.shutdown().await
}
