//! Runs the main steps of the *round trip*, which is the test that `check --write` makes through a
//! private proxy. The steps fill a package, finalize it, and read it back through `/files/`.
//!
//! The package gets two files. The empty file reveals the size of a part, which is the unit in
//! which storage takes a file. The large file is a little longer than one part, so that its upload
//! can be interrupted between the parts and then continued.

use std::io;
use std::ops::Range;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use http::Method;
use http::header::{CONTENT_LENGTH, CONTENT_RANGE, RANGE};
use reqwest::RequestBuilder;
use xxhash_rust::xxh64::xxh64;

use super::{Finding, RoundTrip, StepError, StepResult, go_on_with, ok, unknowns};
use crate::cli::client::ClientError;
use crate::failure::Reason;
use crate::files::{NOT_DELIVERED_YET, TransferStatus, dates, encode};
use crate::masv::{Call, PackageInfo, PackageState};

const EMPTY_FILE: &str = "empty";
/// Names the file that is just large enough to be uploaded to storage in two parts.
const LARGE_FILE: &str = "two-parts";
pub(super) const KIB: u64 = 1024;
const DAY: Duration = Duration::from_secs(86_400);
const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// Follows the message of a step that has failed to upload a file.
pub(super) const UPLOAD_HINT: &str = "If storage cannot be reached, check HTTPS_PROXY and \
    upstream_ca. On a slow link, raise timeouts.stall.";
/// Follows the message of a step whose call to MASV's API has failed.
pub(super) const CALL_HINT: &str =
    "If MASV wants another token for this call, name it in [[routes]].";

impl From<ClientError> for StepError {
    fn from(error: ClientError) -> Self {
        // The proxy's advice to repeat the request is cut off, because the check deletes the
        // package that a repeat would continue.
        let message = error.to_string();
        let cause = message.split(NOT_DELIVERED_YET).next().unwrap_or_default();
        Self(cause.trim_end().to_owned())
    }
}

/// Holds the reply to one download.
#[derive(Default, PartialEq)]
struct Downloaded {
    /// Holds the `Content-Range` header, which is empty if the reply had none.
    content_range: String,
    bytes: Bytes,
}

impl RoundTrip<'_> {
    /// Creates a package, uploads two files, finalizes the package, and downloads samples of the
    /// files. Returns `None` if a step fails, or if a signal such as Ctrl+C stops the command.
    ///
    /// Each step prints its result under its name, with a hint if it fails. Between the steps come
    /// *observations*, which record MASV's undocumented behaviour and cannot fail.
    pub(super) async fn send_and_fetch(&self) -> Option<()> {
        let id = &self.create_team_package("create").await?;
        self.step("link", CALL_HINT, self.create_link(id)).await?;
        let part_bytes = self
            .step("upload, empty", UPLOAD_HINT, self.upload_empty(id))
            .await?;

        // The large file has one whole part and a short second part. Only small samples of it are
        // downloaded, because MASV may bill for downloads.
        let sample_bytes = KIB.min(part_bytes);
        let length = part_bytes + sample_bytes;
        let interrupt = self.interrupt(id, length);
        self.step("upload, interrupted", UPLOAD_HINT, interrupt)
            .await?;
        // The package holds an unfinished file only at this point, so the check observes how MASV
        // shows such a file. If a signal cuts that short, the next step reports the interruption.
        let observations = self.observe_draft(id, LARGE_FILE);
        self.stop.run_until_cancelled(observations).await;
        self.step("upload, continued", UPLOAD_HINT, self.resume(id, length))
            .await?;
        self.step("expiry", CALL_HINT, self.set_expiry(id)).await?;
        self.step("finalize", CALL_HINT, self.finalize(id)).await?;

        let start_of_file = 0..sample_bytes;
        let across_both_parts = part_bytes - sample_bytes..length;
        let ranges = [start_of_file, across_both_parts];
        let hint = "Leave broker.create_links on. If storage cannot be reached, check \
            HTTPS_PROXY and upstream_ca.";
        let copies = self
            .step("download", hint, self.download(id, &ranges))
            .await?;
        let hint = "No setting helps. Please report this output.";
        self.step("compare", hint, async { compare(&ranges, length, &copies) })
            .await?;
        // The last observations need a finalized package. The result is `None` only on a signal.
        let observations = self.observe_finalized(id);
        self.stop.run_until_cancelled(observations).await
    }

    /// Makes the package expire tomorrow, and confirms that MASV shows the new expiry.
    async fn set_expiry(&self, package: &str) -> StepResult {
        let tomorrow = SystemTime::now() + DAY;
        self.api
            .send(&Call::set_expiry(package, &dates::format(tomorrow)))
            .await?;
        // MASV may round the new expiry up to a whole day. An even later expiry means that MASV has
        // ignored the call, because the original expiry is assumed to be several days away.
        let latest_rounded_expiry = tomorrow + DAY;
        let has_original_expiry = |package: &PackageInfo| {
            let expiry = package.expiry.as_deref().and_then(dates::parse);
            expiry.is_some_and(|expiry| expiry > latest_rounded_expiry)
        };
        self.fail_if_still(
            &Call::package(package),
            has_original_expiry,
            "the package has another expiry",
        )
        .await?;
        ok("in one day")
    }

    /// Finalizes the package, and confirms that MASV no longer shows it as open.
    pub(super) async fn finalize(&self, package: &str) -> StepResult {
        self.api.send(&Call::finalize_package(package)).await?;
        let is_open = |package: &PackageInfo| package.state() == PackageState::Open;
        self.fail_if_still(
            &Call::package(package),
            is_open,
            "the package is still open",
        )
        .await?;
        ok("with no recipient")
    }

    /// Tests that MASV creates a link that is mailed to nobody. The link itself is not used.
    ///
    /// An upload to `/files/new` with no recipient makes this call, and puts the link into its
    /// receipt. The round trip uploads to an open package instead, which creates no link.
    async fn create_link(&self, package: &str) -> StepResult {
        let recipient = None;
        let password = None;
        let call = Call::create_link(package, recipient, password);
        self.api.send(&call).await?;
        ok("one for the receipt")
    }

    /// Uploads a whole file of generated bytes.
    pub(super) async fn put(
        &self,
        package: &str,
        name: &str,
        length: u64,
    ) -> Result<(), ClientError> {
        self.put_body(package, name, length, generated_stream(0..length).map(Ok))
            .await
    }

    /// Uploads `body` as the file `name`. The idempotency key is the same for each upload of that
    /// file, so a second upload continues the first.
    async fn put_body(
        &self,
        package: &str,
        name: &str,
        length: u64,
        body: impl Stream<Item = io::Result<Bytes>> + Send + 'static,
    ) -> Result<(), ClientError> {
        let request = self
            .proxy
            .request(Method::PUT, &url(package, name))
            .header(CONTENT_LENGTH, length)
            .header("idempotency-key", format!("{}/{name}", encode(package)))
            .body(reqwest::Body::wrap_stream(body));
        self.proxy.send(request).await?;
        Ok(())
    }

    /// Returns the proxy's status for the most recent upload of the file `name`.
    fn last_upload(&self, name: &str) -> Option<TransferStatus> {
        // The path in the status starts with a slash.
        self.engine
            .transfers()
            .into_iter()
            .find(|transfer| transfer.progress.path[1..] == *name)
    }

    /// Waits until the status of the large file's upload satisfies `is_reached`, and returns that
    /// status.
    async fn wait_for_upload(
        &self,
        is_reached: impl Fn(&TransferStatus) -> bool,
    ) -> TransferStatus {
        loop {
            match self.last_upload(LARGE_FILE).filter(&is_reached) {
                Some(transfer) => return transfer,
                None => tokio::time::sleep(POLL_INTERVAL).await,
            }
        }
    }

    /// Uploads the empty file. Returns the size of a part, which the proxy has derived from the
    /// limits that MASV named during that upload.
    async fn upload_empty(&self, package: &str) -> StepResult<u64> {
        self.put(package, EMPTY_FILE, 0).await?;
        // Every successful upload has a part size in its status, so `KIB` is not used in practice.
        let part_bytes = self
            .last_upload(EMPTY_FILE)
            .and_then(|transfer| transfer.part_bytes)
            .unwrap_or(KIB);
        Ok((part_bytes, Finding::ok("a file of one empty part")))
    }

    /// Starts uploading the large file, and hangs up once storage has the first part. The last byte
    /// is held back, so that the upload cannot finish first.
    async fn interrupt(&self, package: &str, length: u64) -> StepResult {
        let body = generated_stream(0..length - 1)
            .map(Ok)
            .chain(stream::pending());
        // Dropping `hang_up` ends the body short of its length.
        let (hang_up, hung_up) = tokio::sync::oneshot::channel::<()>();
        let body = body.take_until(hung_up);

        // MASV's limits may give this file a larger part size than the empty file had. If the whole
        // file fits in one part, storage gets nothing without the last byte, so waiting is futile.
        let fits_in_one_part =
            |transfer: &TransferStatus| transfer.part_bytes.is_some_and(|part| part >= length);
        let hang_up_after_first_part = async {
            let transfer = self
                .wait_for_upload(|transfer| transfer.moved_bytes > 0 || fits_in_one_part(transfer))
                .await;
            drop(hang_up);
            // The next step must not start until the proxy has ended this upload.
            self.wait_for_upload(|transfer| transfer.outcome.is_some())
                .await;
            transfer.moved_bytes
        };
        // The hang-up is meant to make the upload fail: either the connection breaks, or the proxy
        // answers `InvalidBody` because the body is too short. This future therefore ends only on
        // another refusal, and otherwise leaves it to `hang_up_after_first_part` to end the step.
        let upload_until_refused = async {
            match self.put_body(package, LARGE_FILE, length, body).await {
                Err(error @ ClientError::Refused { .. })
                    if !error.has_reason(Reason::InvalidBody) =>
                {
                    error
                }
                _ => std::future::pending().await,
            }
        };
        tokio::select! {
            biased;
            error = upload_until_refused => Err(error.into()),
            stored = hang_up_after_first_part => {
                ok(format!("storage has {stored} of {length} bytes"))
            }
        }
    }

    /// Uploads the large file again, and checks that the proxy sends storage only the part that it
    /// lacks.
    async fn resume(&self, package: &str, length: u64) -> StepResult {
        let stored_earlier = self.bytes_of_last_upload();
        match self.put(package, LARGE_FILE, length).await {
            // The proxy answers `SendAgain` if MASV refuses to continue the file, and the proxy has
            // kept no copy of the part that it skipped. The proxy then gives up the stored part, so
            // one more upload is enough: it sends the file from its start.
            Err(error) if error.has_reason(Reason::SendAgain) => {
                self.put(package, LARGE_FILE, length).await?
            }
            outcome => outcome?,
        }
        let sent = self.bytes_of_last_upload();
        if stored_earlier == 0 {
            let detail = "MASV's limits leave the file in one part, which was sent whole";
            return go_on_with(Finding::skipped(detail));
        }
        if sent < length {
            // The report notes that MASV lets an upload continue. The note mentions the short
            // pause, because MASV might refuse after a longer pause.
            self.report
                .note_observation(unknowns::CONTINUING, "yes, after a few seconds");
            return ok(format!("only the last {sent} bytes were sent"));
        }
        self.report.note_observation(unknowns::CONTINUING, "no");
        let detail = "MASV refused to continue, so an interrupted file is sent from its start";
        // The file has arrived all the same, so the later steps can still run.
        go_on_with(Finding::failed(detail))
    }

    /// Returns how many bytes the most recent upload of the large file has sent to storage.
    fn bytes_of_last_upload(&self) -> u64 {
        self.last_upload(LARGE_FILE)
            .map_or(0, |transfer| transfer.moved_bytes)
    }

    /// Downloads each of `ranges` of the large file, and then the empty file.
    async fn download(&self, package: &str, ranges: &[Range<u64>]) -> StepResult<Vec<Downloaded>> {
        let get = |name| self.proxy.request(Method::GET, &url(package, name));
        let mut copies = Vec::new();
        for range in ranges {
            let header = format!("bytes={}-{}", range.start, range.end - 1);
            let request = get(LARGE_FILE).header(RANGE, header);
            copies.push(self.download_one(request).await?);
        }
        copies.push(self.download_one(get(EMPTY_FILE)).await?);
        // The meter counts the bytes that the client has downloaded this month. The private proxy
        // started with no stored counts, so the total covers only these downloads.
        let meter = &self.api.caller().meter;
        let fetched = meter.this_month().downloaded;
        let detail = format!(
            "{} ranges, for which storage sent {fetched} bytes",
            ranges.len()
        );
        Ok((copies, Finding::ok(detail)))
    }

    /// Sends a download's request, and reads the whole reply.
    async fn download_one(&self, request: RequestBuilder) -> Result<Downloaded, StepError> {
        let response = self.proxy.send(request).await?;
        let header = response
            .headers()
            .get(CONTENT_RANGE)
            .and_then(|value| value.to_str().ok());
        let content_range = header.unwrap_or_default().to_owned();
        let Ok(bytes) = response.bytes().await else {
            return Err(StepError("Storage broke off the download.".into()));
        };
        Ok(Downloaded {
            content_range,
            bytes,
        })
    }
}

/// Checks that `copies` holds exactly the `ranges` of the large file, followed by the empty file.
fn compare(ranges: &[Range<u64>], length: u64, copies: &[Downloaded]) -> StepResult {
    let mut expected = Vec::new();
    for range in ranges {
        expected.push(Downloaded {
            content_range: format!("bytes {}-{}/{length}", range.start, range.end - 1),
            bytes: generated_bytes(range.clone()),
        });
    }
    let empty_file = Downloaded::default();
    expected.push(empty_file);
    if copies != expected {
        return Err(StepError(
            "MASV gave back other bytes or sizes than were sent.".into(),
        ));
    }
    ok("the sizes and the bytes are those that were sent")
}

fn url(package: &str, name: &str) -> String {
    format!("/files/packages/{}/{name}", encode(package))
}

/// Returns a range of the test files' content. Each word of eight bytes is a hash of its position,
/// so a part that ends up in the wrong place is noticed.
fn generated_bytes(range: Range<u64>) -> Bytes {
    const WORD_BYTES: u64 = 8;
    let word_indexes = range.start / WORD_BYTES..range.end.div_ceil(WORD_BYTES);
    let offset_in_first_word = range.start % WORD_BYTES;
    word_indexes
        // The hash has an empty input, and the word's index as its seed.
        .flat_map(|index| xxh64(&[], index).to_le_bytes())
        .skip(offset_in_first_word as usize)
        .take((range.end - range.start) as usize)
        .collect()
}

/// Streams a range of the test files' content in pieces.
fn generated_stream(range: Range<u64>) -> impl Stream<Item = Bytes> {
    const PIECE_BYTES: u64 = 64 * KIB;
    let starts = range.clone().step_by(PIECE_BYTES as usize);
    stream::iter(starts).map(move |start| {
        let end = range.end.min(start + PIECE_BYTES);
        generated_bytes(start..end)
    })
}
