use http_body_util::{BodyExt, Empty};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use tokio::io::DuplexStream;

use super::*;

#[derive(Debug, PartialEq)]
struct Read {
    status: u16,
    headers: http::HeaderMap,
    body: Vec<u8>,
}

/// A server that answers in pieces of at most `size` bytes, and then closes.
fn serving(reply: &[u8], size: usize) -> DuplexStream {
    let ((ours, mut theirs), reply) = (tokio::io::duplex(size), reply.to_vec());
    tokio::spawn(async move {
        let mut request = Vec::new();
        while !request.ends_with(b"\r\n\r\n") {
            request.push(theirs.read_u8().await?);
        }
        theirs.write_all(&reply).await
    });
    ours
}

fn run<T>(future: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(future)
}

fn read(reply: &[u8], size: usize) -> Option<Read> {
    run(async {
        let call = Connection::new(serving(reply, size)).call(b"GET / HTTP/1.1\r\n\r\n".into(), false);
        let (head, Source::Http1(mut connection)) = call.await.ok()?.into_parts() else { unreachable!() };
        let mut body = Vec::new();
        while let Some(piece) = poll_fn(|cx| connection.poll_piece(cx)).await.ok()? {
            body.extend(piece);
        }
        Some(Read { status: head.status.as_u16(), headers: head.headers, body })
    })
}

fn read_by_hyper(reply: &[u8]) -> Option<Read> {
    run(async {
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(serving(reply, READ_BYTES))).await.unwrap();
        tokio::spawn(connection);
        let (head, body) = sender.send_request(Request::new(Empty::<Bytes>::new())).await.ok()?.into_parts();
        let body = body.collect().await.ok()?.to_bytes().into();
        Some(Read { status: head.status.as_u16(), headers: head.headers, body })
    })
}

#[tokio::test]
async fn only_a_close_before_the_request_shows_that_it_was_not_read() {
    let is_unread = async |io| {
        let outcome = Connection::new(io).call(b"POST / HTTP/1.1\r\n\r\n".into(), false).await;
        outcome.err().unwrap().is_unread
    };
    let (closed_at_once, _) = tokio::io::duplex(64);
    assert!(is_unread(closed_at_once).await);
    assert!(!is_unread(serving(b"", 64)).await);
}

/// A reply that marks its own end, and its body.
fn reply() -> impl Strategy<Value = (String, String)> {
    let interim = select(vec!["", "HTTP/1.1 100 Continue\r\n\r\n", "HTTP/1.1 103 \r\nlink: <a>\r\n\r\n"]);
    let headers = select(vec!["", "X-Twice: 1\r\nx-twice:\t2, 3 \r\n", "empty:\r\nname: caf\u{e9}\r\n"]);
    let chunk = ("[0a\r\n;]{1,20}", select(vec!["", " ", ";x=\"y\""]));
    let (chunks, trailers) = (prop::collection::vec(chunk, 0..4), select(vec!["", "a: 1\r\nb: 2\r\n"]));
    (interim, headers, chunks, trailers, 0..4).prop_map(|(interim, headers, chunks, trailers, framing)| {
        let body: String = chunks.iter().map(|(data, _)| &**data).collect();
        let chunks = chunks.iter().map(|(data, extension)| format!("{:02X}{extension}\r\n{data}\r\n", data.len()));
        let rest = match framing {
            0 => format!("Content-Length: {}\r\n\r\n{body}", body.len()),
            1 => format!("content-length: {0}, {0}\r\ncontent-length: 0{0}\r\n\r\n{body}", body.len()),
            _ => format!("transfer-encoding: chunked\r\n\r\n{}0\r\n{trailers}\r\n", chunks.collect::<String>()),
        };
        (format!("{interim}HTTP/1.1 200 Fine\r\n{headers}{rest}"), body)
    })
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn a_reply_is_read_as_hyper_reads_it_however_it_is_split((reply, body) in reply(), size in 1..200usize) {
        let read = read(reply.as_bytes(), size);
        prop_assert_eq!(&read, &read_by_hyper(reply.as_bytes()));
        prop_assert_eq!(read.map(|read| read.body), Some(body.into()));
    }

    #[test]
    fn a_reply_that_is_cut_off_is_an_error((reply, _) in reply(), size in 1..200usize, cut: Index) {
        prop_assert_eq!(read(&reply.as_bytes()[..cut.index(reply.len())], size), None);
    }

    #[test]
    fn a_damaged_reply_is_an_error_or_is_read_as_hyper_reads_it(
        (reply, _) in reply(),
        size in 1..200usize,
        at: Index,
        damage in select(vec!["", "\r", "\n", "\r\n", " ", "0", "1", "f", ";", ":", ",", "+", "-", "\0"]),
    ) {
        let (reply, at) = (reply.as_bytes(), at.index(reply.len()));
        let reply = [&reply[..at], damage.as_bytes(), &reply[at + 1..]].concat();
        // `ReplyBody` refuses other codings.
        let is_taken = |read: &Read| read.headers.get("transfer-encoding").is_none_or(|coding| coding == "chunked");
        if let Some(read) = read(&reply, size).filter(is_taken) {
            prop_assert_eq!(Some(read), read_by_hyper(&reply), "{:?}", String::from_utf8_lossy(&reply));
        }
    }
}
