//! Steps that several of these tests take.

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;

use crate::support::intercepted::{connect, open};
use crate::support::raw::Wire;
use crate::support::*;

/// A server behind a tunnel, which the test plays.
pub struct Remote {
    listener: TcpListener,
    pub address: String,
}

impl Remote {
    pub async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        Self {
            address: listener.local_addr().unwrap().to_string(),
            listener,
        }
    }

    pub async fn accept(&self) -> Wire {
        let accepted = tokio::time::timeout(HANG, self.listener.accept())
            .await
            .expect("no connection came");
        Wire(BufReader::new(accepted.unwrap().0))
    }

    /// The client's end and the server's.
    pub async fn tunnel(&self, proxy: &Client) -> (Wire, Wire) {
        (open(proxy, &self.address).await, self.accept().await)
    }

    pub fn has_had_no_connection(&self) -> bool {
        futures_util::FutureExt::now_or_never(self.listener.accept()).is_none()
    }
}

/// Asserts that `CONNECT` gets this error and the connection is closed. Returns the detail.
pub async fn refusal(proxy: &Client, target: &str, status: u16, reason: &str) -> String {
    let (head, mut wire) = connect(proxy, target).await;
    assert!(
        head.starts_with(&format!("HTTP/1.1 {status} ")),
        "{target}: {head}"
    );
    let problem: Value = serde_json::from_str(&wire.rest().await.unwrap()).unwrap();
    assert_eq!(problem["reason"], reason, "{target}");
    problem["detail"].as_str().unwrap().to_owned()
}

/// Sends `head` as the connection's last request, and returns the whole reply.
pub async fn last_exchange(mut io: impl AsyncRead + AsyncWrite + Unpin, head: &str) -> String {
    io.write_all(format!("{head}\r\nconnection: close\r\n\r\n").as_bytes())
        .await
        .unwrap();
    let mut reply = Vec::new();
    let _ = tokio::time::timeout(HANG, io.read_to_end(&mut reply))
        .await
        .expect("the connection stays open");
    String::from_utf8(reply).unwrap()
}

pub fn port_of(origin: &str) -> u16 {
    origin.rsplit(':').next().unwrap().parse().unwrap()
}
