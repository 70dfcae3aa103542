//! HTTP/1 byte by byte, on both sides of the proxy.

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use super::{Client, HANG, Proxy, Setup};

pub struct Wire(pub BufReader<TcpStream>);

impl Wire {
    pub async fn to(client: &Client) -> Self {
        Self(BufReader::new(
            TcpStream::connect(client.origin.split_once("//").unwrap().1)
                .await
                .unwrap(),
        ))
    }

    pub async fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.write_all(bytes.as_ref()).await.unwrap();
    }

    pub async fn close_sending_side(&mut self) {
        self.0.shutdown().await.unwrap();
    }

    /// Up to and with the blank line. `None` if the connection ends first.
    pub async fn head(&mut self) -> Option<String> {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            tokio::time::timeout(HANG, self.0.read_line(&mut head))
                .await
                .expect("no head came")
                .ok()
                .filter(|read| *read > 0)?;
        }
        Some(head)
    }

    /// `None` if the connection ends before the body does.
    pub async fn body(&mut self, head: &str) -> Option<Vec<u8>> {
        let mut body =
            vec![0; header(head, "content-length").map_or(0, |length| length.parse().unwrap())];
        self.0.read_exact(&mut body).await.ok()?;
        while header(head, "transfer-encoding").is_some() {
            let mut line = String::new();
            self.0.read_line(&mut line).await.ok()?;
            let mut chunk = vec![0; usize::from_str_radix(line.trim(), 16).ok()? + 2];
            self.0.read_exact(&mut chunk).await.ok()?;
            body.extend(&chunk[..chunk.len() - 2]);
            if chunk.len() == 2 {
                break;
            }
        }
        Some(body)
    }

    pub async fn rest(&mut self) -> std::io::Result<String> {
        let mut rest = Vec::new();
        tokio::time::timeout(HANG, self.0.read_to_end(&mut rest))
            .await
            .expect("the connection stays open")?;
        Ok(String::from_utf8_lossy(&rest).into_owned())
    }
}

pub fn header<'a>(head: &'a str, name: &str) -> Option<&'a str> {
    head.lines()
        .filter_map(|line| line.split_once(": "))
        .find(|(own, _)| own.eq_ignore_ascii_case(name))
        .map(|(_, value)| value)
}

/// Sends exactly these bytes, and returns the reply's head and body.
pub async fn exchange(client: &Client, request: impl AsRef<[u8]>) -> String {
    let mut wire = Wire::to(client).await;
    wire.send(request).await;
    let head = wire.head().await.expect("no reply");
    let body = wire.body(&head).await.expect("the reply is cut off");
    head + &String::from_utf8_lossy(&body)
}

/// An upstream that the test answers call by call. Only the list of teams answers itself.
pub struct Script(UnboundedReceiver<Call>);

pub struct Call {
    pub head: String,
    pub connection: usize,
    pub wire: Wire,
    calls: UnboundedSender<Call>,
}

pub async fn scripted(change: impl FnOnce(Setup) -> Setup) -> (Script, Proxy) {
    scripted_on(TcpListener::bind("127.0.0.1:0").await.unwrap(), change).await
}

pub async fn scripted_on(
    listener: TcpListener,
    change: impl FnOnce(Setup) -> Setup,
) -> (Script, Proxy) {
    let setup = change(Setup::new(&format!(
        "http://{}",
        listener.local_addr().unwrap()
    )));
    let (calls, received) = unbounded_channel();
    tokio::spawn(async move {
        for connection in 0.. {
            tokio::spawn(listen(
                Wire(BufReader::new(listener.accept().await.unwrap().0)),
                connection,
                calls.clone(),
            ));
        }
    });
    (Script(received), setup.ready().await)
}

async fn listen(mut wire: Wire, connection: usize, calls: UnboundedSender<Call>) {
    while let Some(head) = wire.head().await {
        if !head.starts_with("GET /v1/teams ") {
            let _ = calls.send(Call {
                head,
                connection,
                wire,
                calls: calls.clone(),
            });
            return;
        }
        wire.send(json_reply(r#"[{"id":"T"}]"#)).await;
    }
}

pub fn json_reply(body: &str) -> String {
    format!(
        "HTTP/1.1 200 OK\r\ncontent-type: application/json\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    )
}

impl Script {
    pub async fn next(&mut self) -> Call {
        tokio::time::timeout(HANG, self.0.recv())
            .await
            .expect("no call came")
            .unwrap()
    }

    /// Answers the next call, and returns its head and body.
    pub async fn answer(&mut self, reply: impl AsRef<[u8]>) -> (String, Vec<u8>) {
        let mut call = self.next().await;
        let received = (call.head.clone(), call.wire.body(&call.head).await.unwrap());
        call.reply(reply).await;
        received
    }

    pub fn is_idle(&self) -> bool {
        self.0.is_empty()
    }
}

impl Call {
    /// Keeps the connection open. Dropping the call closes it.
    pub async fn reply(mut self, reply: impl AsRef<[u8]>) {
        // The proxy may hang up on a reply that it will not take.
        let _ = self.wire.0.write_all(reply.as_ref()).await;
        tokio::spawn(listen(self.wire, self.connection, self.calls));
    }
}
