//! The pages as a person uses them: in Chromium, at a phone's width, with a keyboard and no JavaScript.

use std::process::Stdio;

use base64::Engine;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, ChildStdin, ChildStdout};

use crate::browser::chromium;
use crate::support::*;

const PHONE_WIDTH: u64 = 360;

/// One tab, driven through Chromium's DevTools protocol.
struct Tab {
    commands: ChildStdin,
    replies: BufReader<ChildStdout>,
    session: Option<Value>,
    loads: usize,
    _browser: (Child, tempfile::TempDir),
}

impl Tab {
    async fn open() -> Self {
        let profile = tempfile::TempDir::new().unwrap();
        // Chromium takes the protocol on descriptors 3 and 4.
        let mut shell = process::command("sh");
        shell.args([
            "-c",
            "exec chromium \"$@\" --remote-debugging-pipe 3<&0 4>&1 </dev/null >/dev/null 2>&1",
            "sh",
        ]);
        let mut child = chromium(shell, profile.path())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let commands = child.stdin.take().unwrap();
        let replies = BufReader::new(child.stdout.take().unwrap());
        let mut tab = Self {
            commands,
            replies,
            session: None,
            loads: 0,
            _browser: (child, profile),
        };
        let target = tab
            .call("Target.createTarget", json!({ "url": "about:blank" }))
            .await["targetId"]
            .take();
        let mut attached = tab
            .call(
                "Target.attachToTarget",
                json!({ "targetId": target, "flatten": true }),
            )
            .await;
        tab.session = Some(attached["sessionId"].take());
        tab.call("Page.enable", json!({})).await;
        tab.call(
            "Emulation.setScriptExecutionDisabled",
            json!({ "value": true }),
        )
        .await;
        tab.call(
            "Emulation.setFocusEmulationEnabled",
            json!({ "enabled": true }),
        )
        .await;
        tab.resize(PHONE_WIDTH).await;
        tab
    }

    async fn message(&mut self) -> Value {
        let mut bytes = Vec::new();
        tokio::time::timeout(HANG, self.replies.read_until(0, &mut bytes))
            .await
            .expect("Chromium hangs")
            .unwrap();
        let message: Value =
            serde_json::from_slice(bytes.strip_suffix(&[0]).expect("Chromium has ended")).unwrap();
        self.loads += usize::from(message["method"] == "Page.loadEventFired");
        message
    }

    async fn call(&mut self, method: &str, params: Value) -> Value {
        let mut call = json!({ "id": 1, "method": method, "params": params });
        if let Some(session) = &self.session {
            call["sessionId"] = session.clone();
        }
        self.commands
            .write_all(format!("{call}\0").as_bytes())
            .await
            .unwrap();
        loop {
            let mut message = self.message().await;
            if message["id"] == 1 {
                assert!(message["error"].is_null(), "{method}: {message}");
                return message["result"].take();
            }
        }
    }

    async fn read(&mut self, expression: &str) -> Value {
        self.call("Runtime.evaluate", json!({ "expression": expression }))
            .await["result"]["value"]
            .take()
    }

    async fn resize(&mut self, width: u64) {
        let screen =
            json!({ "width": width, "height": 740, "deviceScaleFactor": 1, "mobile": false });
        self.call("Emulation.setDeviceMetricsOverride", screen)
            .await;
    }

    /// Makes a call that leads to another page, and waits for that.
    async fn navigate(&mut self, method: &str, params: Value) {
        let before = self.loads;
        self.call(method, params).await;
        while self.loads == before {
            self.message().await;
        }
    }

    async fn go(&mut self, url: &str) {
        self.navigate(
            "Page.navigate",
            json!({ "url": url, "transitionType": "typed" }),
        )
        .await;
    }

    async fn press_enter(&mut self) {
        let key =
            json!({ "type": "keyDown", "key": "Enter", "windowsVirtualKeyCode": 13, "text": "\r" });
        self.navigate("Input.dispatchKeyEvent", key).await;
    }

    /// Presses Tab until the focus is on what has this text or name.
    async fn focus(&mut self, label: &str) {
        for _ in 0..30 {
            if self
                .read("document.activeElement.name || document.activeElement.innerText")
                .await
                == label
            {
                return;
            }
            self.call(
                "Input.dispatchKeyEvent",
                json!({ "type": "keyDown", "key": "Tab", "windowsVirtualKeyCode": 9 }),
            )
            .await;
        }
        panic!(
            "the keyboard does not reach {label:?} in {}",
            self.read("document.body.innerText").await
        );
    }

    async fn follow(&mut self, link: &str) {
        self.focus(link).await;
        self.press_enter().await;
    }

    async fn submit(&mut self, field: &str, text: &str) {
        self.focus(field).await;
        self.call("Input.insertText", json!({ "text": text })).await;
        self.press_enter().await;
    }

    /// The page must show `parts` in this order, and fit the screen. With `SCREENSHOTS=DIR`, it is saved there.
    async fn expect(&mut self, name: &str, parts: &[&str]) {
        let text = self.read("document.body.innerText").await;
        let find = |rest: &'_ str, part: &&str| rest.find(part).map(|at| at + part.len());
        let text = text.as_str().unwrap();
        let end = parts
            .iter()
            .try_fold(0, |start, part| Some(start + find(&text[start..], part)?));
        assert!(end.is_some(), "{name} lacks {parts:?}: {text}");
        assert!(
            self.read("document.documentElement.scrollWidth")
                .await
                .as_u64()
                .unwrap()
                <= PHONE_WIDTH,
            "{name}"
        );
        let Ok(folder) = std::env::var("SCREENSHOTS") else {
            return;
        };
        for width in [1100, PHONE_WIDTH] {
            self.resize(width).await;
            let picture = self
                .call(
                    "Page.captureScreenshot",
                    json!({ "captureBeyondViewport": true }),
                )
                .await;
            let picture = base64::prelude::BASE64_STANDARD
                .decode(picture["data"].as_str().unwrap())
                .unwrap();
            std::fs::write(format!("{folder}/{name}-{width}.png"), picture).unwrap();
        }
    }
}

#[tokio::test]
#[ignore = "needs chromium"]
async fn the_proxys_address_leads_to_a_package_and_back() {
    let (sandbox, proxy) = pair().await;
    let query = "from=camera-department@example.com&name=Day+12+%3Cb%3Edailies&message=Two+reels.%0ASound+follows.";
    let receipt = proxy
        .send(
            "PUT",
            &format!("/files/portals/open/A%20camera/reel%2010.mov?{query}"),
            "x",
        )
        .await
        .ok();
    let file = |name: &str| json!({ "name": name, "path": "A camera/", "content": "x", "virus_detected": name == "a.exe" });
    let files = ["reel 2.mov", "a.exe", &"A001C003_261224_R1AB".repeat(5)].map(file);
    sandbox
        .add_files(receipt["package_id"].as_str().unwrap(), files.into())
        .await;

    let mut tab = Tab::open().await;
    tab.go(&format!("{}/?utm_source=x", proxy.origin)).await;
    tab.follow("Pause refreshing").await;
    tab.expect("status", &["ready", "Day 12 <b>dailies", "complete"])
        .await;
    tab.follow("Browse packages").await;
    tab.expect("packages", &["Inbox", "Sent"]).await;
    tab.follow("Inbox").await;
    tab.expect(
        "inbox",
        &[
            "Day 12 <b>dailies",
            "camera-department@example.com",
            "Received",
        ],
    )
    .await;
    tab.submit("since", "7d").await;
    tab.follow("Day 12 <b>dailies").await;
    tab.follow("A camera/").await;
    tab.expect(
        "listing",
        &[
            "camera-department@",
            "Two reels.\nSound follows.",
            "Expiry",
            "reel 2",
            "reel 10",
        ],
    )
    .await;
    tab.follow("Day 12 <b>dailies").await;
    tab.follow("Packages").await;
    tab.follow("Sent").await;
    tab.follow("Draft").await;
    tab.expect("unfinished", &["This package is unfinished."])
        .await;
    tab.go(&format!(
        "{}/files/packages/package-sample/missing",
        proxy.origin
    ))
    .await;
    tab.expect("error", &["404 Not Found", "is not in the package"])
        .await;
    tab.follow("This package's listing").await;
    tab.expect("sample", &["Sample", "Download as tar", "hello.txt"])
        .await;
}

#[tokio::test]
#[ignore = "needs chromium"]
async fn a_link_asks_for_its_password_and_another_site_gets_one_step_of_advice() {
    let (_sandbox, proxy) = pair().await;
    let link = format!(
        "{}/files/links/link-foreign?secret=foreign-secret",
        proxy.origin
    );
    let mut tab = Tab::open().await;
    tab.go(&format!("data:text/html,Mail: <a href='{link}'>Open</a>"))
        .await;
    tab.follow("Open").await;
    tab.expect(
        "other-site",
        &["403 Forbidden\n\nIf you followed a link, click the address bar"],
    )
    .await;
    tab.go(&link).await;
    tab.submit("password", "wrong").await;
    tab.expect("password", &["did not open the link with that password"])
        .await;
    tab.submit("password", "foreign-password").await;
    tab.expect("opened", &["Foreign", "foreign.txt"]).await;
    assert_eq!(
        tab.read("location.href").await,
        format!("{}/files/packages/package-foreign/", proxy.origin)
    );
    assert!(!proxy.process.output().contains("foreign-password"));
}
