//! The way of one request: read, record, apply a fault, answer, encode.

use std::io::{self, Write};
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use flate2::{Compression, write::GzEncoder};
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, DATE};
use http::{HeaderValue, Method, Request, Response};
use http_body_util::Full;
use hyper::body::Incoming;

use super::call::{Area, Call};
use super::control::settings::Gzip;
use super::reply::{Refusal, Reply};
use super::server::{Connection, Sandbox, lock};
use super::{access, api, control, storage};

/// An error makes hyper close the connection, or reset the HTTP/2 stream.
pub async fn answer(
    sandbox: Arc<Sandbox>,
    connection: Connection,
    request: Request<Incoming>,
) -> io::Result<Response<Full<Bytes>>> {
    let call = Arc::new(Call::read(request, connection).await?);
    let mut reply = match call.area {
        Area::Control => control::answer(&sandbox, &call).await.unwrap_or_else(Refusal::into_reply),
        Area::Api | Area::Storage => observe(&sandbox, &call).await?,
    };
    let settings = lock(&sandbox.world).settings;
    let compress = match settings.gzip {
        Gzip::WhenAsked => call.accepts_gzip(),
        Gzip::Always => true,
        Gzip::Never => false,
    };
    if compress && call.area == Area::Api {
        gzip(&mut reply)?;
    }
    let now = UNIX_EPOCH + Duration::from_secs(settings.clock_seconds());
    if let Ok(date) = HeaderValue::try_from(httpdate::fmt_http_date(now)) {
        reply.headers_mut().entry(DATE).or_insert(date);
    }
    if call.head.method == Method::HEAD {
        let length = std::mem::take(reply.body_mut()).len();
        reply.headers_mut().insert(CONTENT_LENGTH, length.into());
    }
    Ok(reply.map(Full::new))
}

async fn observe(sandbox: &Arc<Sandbox>, call: &Arc<Call>) -> io::Result<Reply> {
    // The fault is taken first, so that whoever sees the request recorded can also release it.
    let fault = sandbox.faults.take(call);
    let entry = (call.area == Area::Api).then(|| {
        let mut world = lock(&sandbox.world);
        world.stats.requests += 1;
        let credential = access::describe(&world, call);
        sandbox.journal.record(call, credential)
    });
    let reply = match fault {
        None => perform(sandbox, call),
        Some(fault) => {
            // In a task of its own, a slow request takes effect even if its client hangs up.
            let (sandbox, call) = (sandbox.clone(), call.clone());
            let outcome = tokio::spawn(fault.apply(move || perform(&sandbox, &call))).await?;
            outcome.ok_or(io::ErrorKind::ConnectionAborted)?
        }
    };
    if let Some(entry) = entry {
        sandbox.journal.answered(entry, reply.status().as_u16());
    }
    Ok(reply)
}

fn perform(sandbox: &Sandbox, call: &Call) -> Reply {
    match call.area {
        Area::Storage => storage::answer(&sandbox.world, call),
        _ => api::answer(&mut lock(&sandbox.world), call).unwrap_or_else(Refusal::into_reply),
    }
}

fn gzip(reply: &mut Reply) -> io::Result<()> {
    if !reply.body().is_empty() && !reply.headers().contains_key(CONTENT_ENCODING) {
        let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
        encoder.write_all(reply.body())?;
        *reply.body_mut() = encoder.finish()?.into();
        let coding = HeaderValue::from_static("gzip");
        reply.headers_mut().insert(CONTENT_ENCODING, coding);
    }
    Ok(())
}
