//! One contract, which every backend must meet.

use std::process::Stdio;
use std::time::SystemTime;

use secrecy::SecretString;
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, BufReader};

use super::backend::Change;
use super::redis::{Connection, Redis};
use super::sqlite::Sqlite;
use super::*;

const HOUR: Duration = Duration::from_secs(3600);

/// Each call makes a new connection to the same data, as another process would.
struct Processes<'a>(&'a dyn Fn() -> Box<dyn Backend>);

impl Processes<'_> {
    fn with_keys(&self, key: &str, previous: Option<&str>) -> Store {
        Store::new(
            self.0(),
            Envelope::shared(&key.into(), previous.map(SecretString::from).as_ref()),
        )
    }

    fn store(&self) -> Store {
        self.with_keys("the right key", None)
    }

    async fn raw(&self) -> Box<dyn Backend> {
        let backend = self.0();
        backend.connect().await.unwrap();
        backend
    }

    async fn stored(&self, key: &str) -> Option<String> {
        self.store()
            .get(key)
            .await
            .unwrap()
            .map(|value| value.to_string())
    }
}

async fn until(mut has_happened: impl AsyncFnMut() -> bool) {
    let poll = async {
        while !has_happened().await {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), poll)
        .await
        .unwrap();
}

async fn contract(backend: impl Fn() -> Box<dyn Backend>) {
    let processes = Processes(&backend);
    entries(&processes).await;
    locks(&processes).await;
    first_writer_wins(&processes).await;
    a_deletion_lasts(&processes).await;
    direct_writes(&processes).await;
    swaps(&processes).await;
    an_outage_is_bounded(&processes).await;
    if backend().is_server() {
        the_first_writer_still_wins_after_a_data_loss(&processes).await;
    }
    swaps_during_a_rotation(&processes).await;
}

async fn entries(processes: &Processes<'_>) {
    let (first, second, raw) = (processes.store(), processes.store(), processes.raw().await);
    first.open().await.unwrap();

    let odd_key = "a|b \u{e9}\r\n*'\"";
    first.put(odd_key.into(), "a secret \u{1F3AC}", HOUR);
    assert_eq!(
        first.get(odd_key).await.unwrap().as_deref(),
        Some("a secret \u{1F3AC}")
    );
    assert_eq!(
        processes.stored(odd_key).await,
        None,
        "nothing is written before the flush"
    );
    first.flush().await;
    assert_eq!(
        processes.stored(odd_key).await.unwrap(),
        "a secret \u{1F3AC}"
    );
    let encrypted = raw.get(odd_key).await.unwrap().unwrap();
    assert!(
        encrypted.value.starts_with(&[1, 1])
            && !encrypted.value.windows(6).any(|part| part == b"secret")
    );
    assert!(
        (HOUR / 2..HOUR * 2)
            .contains(&encrypted.expires.duration_since(SystemTime::now()).unwrap())
    );
    assert!(raw.keys("").await.unwrap().contains(&odd_key.into()));

    second.put(odd_key.into(), "newer", HOUR);
    second.flush().await;
    assert_eq!(first.get(odd_key).await.unwrap().as_deref(), Some("newer"));

    let (moved, forged) = (
        Change::set("moved", encrypted.value, HOUR),
        Change::set("forged", b"\x01\x00text".into(), HOUR),
    );
    raw.write(vec![moved, forged]).await.unwrap();
    assert_eq!(
        (
            processes.stored("moved").await,
            processes.stored("forged").await
        ),
        (None, None)
    );

    raw.write(vec![Change::set(
        "short-lived",
        b"x".into(),
        Duration::ZERO,
    )])
    .await
    .unwrap();
    until(async || raw.get("short-lived").await.unwrap().is_none()).await;
    let inserted = raw
        .insert_new(
            ["short-lived", "moved"]
                .map(|key| Change::set(key, b"y".into(), HOUR))
                .into(),
        )
        .await;
    assert_eq!(inserted.unwrap(), 1, "only a live entry is an obstacle");

    let stranger = processes.with_keys("another key", None);
    assert!(matches!(
        stranger.open().await,
        Err(StoreError::WrongKey(_))
    ));
    stranger.put(odd_key.into(), "overwritten", HOUR);
    stranger.maintain().await;
    assert_eq!(processes.stored(odd_key).await.unwrap(), "newer");
    assert!(
        stranger
            .health()
            .problem
            .unwrap()
            .contains("MASV_PROXY_STORE_KEY")
    );

    let with_line_ending = processes.with_keys("the right key\n", None);
    with_line_ending.put("spelling".into(), "x", HOUR);
    with_line_ending.flush().await;
    let written = raw.get("spelling").await.unwrap().unwrap().value;
    assert_eq!(
        first
            .database
            .envelope
            .decrypt("spelling", &written)
            .unwrap()
            .cipher,
        Some(0),
        "the store's spelling"
    );

    first.delete(odd_key.into());
    first.flush().await;
    assert_eq!(processes.stored(odd_key).await, None);
    assert_eq!((first.health().pending, first.health().errors), (0, 0));
}

async fn locks(processes: &Processes<'_>) {
    let (first, second, raw) = (processes.store(), processes.store(), processes.raw().await);
    let lock = first.try_lock("lock").await.unwrap();
    assert!(second.try_lock("lock").await.is_none());
    lock.release().await;

    let overtaken = second.try_lock("lock").await.unwrap();
    raw.write(vec![Change {
        key: "lock".into(),
        value: None,
        expires: SystemTime::now(),
    }])
    .await
    .unwrap();
    let _owner = first.try_lock("lock").await.unwrap();
    overtaken.release().await;
    assert!(
        second.try_lock("lock").await.is_none(),
        "only its owner releases a lock"
    );

    let life = Duration::from_secs(2);
    let lock = Lock::try_take("short", life, &first.database, &first.writer)
        .await
        .unwrap();
    let expiry = async || {
        raw.get("short")
            .await
            .unwrap()
            .expect("it is renewed in time")
            .expires
    };
    let first_expiry = expiry().await;
    until(async || expiry().await > first_expiry + life).await;
    drop(lock);
    until(async || second.try_lock("short").await.is_some()).await;
}

async fn first_writer_wins(processes: &Processes<'_>) {
    let (first, second) = (processes.store(), processes.store());
    let (one, other) = tokio::join!(
        first.get_or_insert("ca", "a", HOUR),
        second.get_or_insert("ca", "b", HOUR)
    );
    assert_eq!(one, other);
    assert_eq!(
        processes.stored("ca").await.as_deref(),
        Some(&*one.unwrap())
    );
    assert_eq!(
        processes
            .with_keys("another key", None)
            .get_or_insert("ca", "c", HOUR)
            .await,
        Err(Unavailable)
    );
}

async fn a_deletion_lasts(processes: &Processes<'_>) {
    let (holder, deleter) = (processes.store(), processes.store());
    for key in ["deleted", "deleted and read"] {
        holder.put(key.into(), "a link", HOUR);
        holder.flush().await;
        deleter.delete(key.into());
        deleter.flush().await;
    }
    assert_eq!(holder.get("deleted and read").await, Ok(None));
    holder.open().await.unwrap();
    holder.maintain().await;
    assert_eq!(
        processes.stored("deleted").await,
        None,
        "a new connection writes nothing back"
    );

    holder.put("deleted and read".into(), "a link", HOUR);
    holder.flush().await;
    assert_eq!(
        deleter.get("deleted and read").await.unwrap().as_deref(),
        Some("a link"),
        "it can be stored again"
    );
}

async fn direct_writes(processes: &Processes<'_>) {
    let (first, second, raw) = (processes.store(), processes.store(), processes.raw().await);
    let prefix = "up*[a]?\\%_|";
    let keys: Vec<_> = (0..2500)
        .map(|index| format!("{prefix}{index:04}"))
        .collect();
    let entries = keys
        .iter()
        .cloned()
        .chain(["upXaY%_|1".into()])
        .map(|key| (key.clone(), Some(key)));
    first.write_now(entries.collect(), HOUR).await.unwrap();
    assert_eq!(second.keys_with_prefix(prefix).await.unwrap(), keys);
    assert!(
        raw.get(&keys[0])
            .await
            .unwrap()
            .unwrap()
            .value
            .starts_with(&[1, 1])
    );

    second
        .write_now(vec![(keys[1].clone(), None)], HOUR)
        .await
        .unwrap();
    second
        .write_now(
            vec![(keys[2].clone(), Some("brief".into()))],
            Duration::ZERO,
        )
        .await
        .unwrap();
    until(async || first.keys_with_prefix(prefix).await.unwrap().len() == keys.len() - 2).await;
    let expected = keys
        .iter()
        .enumerate()
        .map(|(index, key)| (![1, 2].contains(&index)).then(|| key.as_str().into()));
    assert_eq!(
        first.get_stored_many(&keys).await.unwrap(),
        expected.collect::<Vec<_>>()
    );
    assert!(
        first.memory.all_recent().is_empty() && first.health().pending == 0,
        "nothing can be written back"
    );

    let stranger = processes.with_keys("another key", None);
    assert_eq!(
        stranger
            .write_now(vec![(keys[0].clone(), None)], HOUR)
            .await,
        Err(Unavailable)
    );
    assert_eq!(
        stranger.swap("absent", None, Some("x"), HOUR).await,
        Err(Unavailable)
    );
    assert_eq!(stranger.get_stored_many(&keys).await, Err(Unavailable));
    assert_eq!(stranger.keys_with_prefix(prefix).await, Err(Unavailable));
}

async fn swaps(processes: &Processes<'_>) {
    let store = processes.store();
    for (expected, new, has_swapped) in [
        (Some("a"), Some("b"), false),
        (None, None, true),
        (None, Some("a"), true),
        (None, Some("a"), false),
        (Some("b"), None, false),
        (Some("a"), Some("b"), true),
        (Some("b"), None, true),
        (None, Some(""), true),
    ] {
        assert_eq!(
            store.swap("owner", expected, new, HOUR).await,
            Ok(has_swapped),
            "{expected:?} to {new:?}"
        );
    }
    let stores = [processes.store(), processes.store(), processes.store()];
    futures_util::future::join_all(stores.iter().map(|store| count_up(store, "counter", 10))).await;
    assert_eq!(
        processes.stored("counter").await.unwrap().len(),
        30,
        "no swap overwrites another"
    );
}

async fn count_up(store: &Store, key: &str, mut times: usize) {
    while times > 0 {
        let before = store.get_stored(key).await.unwrap();
        let after = format!("{}+", before.as_deref().unwrap_or_default());
        times -= usize::from(
            store
                .swap(key, before.as_deref(), Some(&after), HOUR)
                .await
                .unwrap(),
        );
    }
}

async fn swaps_during_a_rotation(processes: &Processes<'_>) {
    let raw = processes.raw().await;
    count_up(&processes.store(), "counter", 1).await;
    let others = raw
        .keys("")
        .await
        .unwrap()
        .into_iter()
        .filter(|key| !["format", "generation", "counter"].contains(&&**key));
    raw.write(
        others
            .map(|key| Change {
                key,
                value: None,
                expires: SystemTime::now(),
            })
            .collect(),
    )
    .await
    .unwrap();
    let [rotator, swapper] =
        [(); 2].map(|()| processes.with_keys("the new key", Some("the right key")));
    let mut text = processes.stored("counter").await.unwrap();
    until(async || {
        let next = format!("{text}+");
        let ((), has_swapped) = tokio::join!(
            rotator.maintain(),
            swapper.swap("counter", Some(&text), Some(&next), HOUR)
        );
        assert_eq!(has_swapped, Ok(true));
        text = next;
        matches!(*rotator.rotation.lock().await, Rotation::Finished { .. })
    })
    .await;
    assert_eq!(
        *processes
            .with_keys("the new key", None)
            .get_stored("counter")
            .await
            .unwrap()
            .unwrap(),
        text
    );
}

async fn an_outage_is_bounded(processes: &Processes<'_>) {
    let store = processes.store();
    store.open().await.unwrap();
    store.database.fail(StoreError::WriteLost);
    for index in 0..memory::MAX_STAGED + 10 {
        store.put(format!("waiting {index}"), "x", HOUR);
        store.flush().await;
    }
    store.put("waiting 0".into(), "changed", HOUR);
    assert_eq!(store.health().pending, memory::MAX_STAGED);
    assert_eq!(store.memory.take_dropped(), 10);
    store.maintain().await;
    assert_eq!(
        (store.health().pending, store.health().is_working),
        (0, true)
    );
    assert_eq!(processes.stored("waiting 0").await.unwrap(), "changed");
}

/// Only a server can be emptied under a running process.
async fn the_first_writer_still_wins_after_a_data_loss(processes: &Processes<'_>) {
    let (first, raw) = (processes.store(), processes.raw().await);
    first.get_or_insert("root", "original", HOUR).await.unwrap();
    let holder = processes.store();
    holder.put("link".into(), "x", HOUR);
    holder.flush().await;
    first.delete("link".into());
    first.flush().await;
    let delete = |key| Change {
        key,
        value: None,
        expires: SystemTime::now(),
    };
    raw.write(
        raw.keys("")
            .await
            .unwrap()
            .into_iter()
            .map(delete)
            .collect(),
    )
    .await
    .unwrap();
    assert_eq!(
        &*processes
            .store()
            .get_or_insert("root", "newcomer", HOUR)
            .await
            .unwrap(),
        "newcomer"
    );
    holder.open().await.unwrap();
    holder.maintain().await;
    first.open().await.unwrap();
    first.maintain().await;
    assert_eq!(processes.stored("root").await.unwrap(), "original");
    assert_eq!(
        processes.stored("link").await,
        None,
        "a deletion is written back too"
    );
}

#[tokio::test]
async fn sqlite_meets_the_contract() {
    let directory = TempDir::new().unwrap();
    contract(|| Box::new(Sqlite::new(Some(directory.path().into())))).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn redis_meets_the_contract() {
    redis_contract(&[]).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn redis_without_scripts_meets_the_contract() {
    redis_contract(&["--rename-command", "EVAL", ""]).await;
}

async fn redis_contract(args: &[&str]) {
    let directory = TempDir::new().unwrap();
    let port = std::net::TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap()
        .port()
        .to_string();
    let mut server = tokio::process::Command::new("redis-server")
        .args(["--bind", "127.0.0.1", "--port", &port, "--save", ""])
        .args(args)
        .current_dir(&directory)
        .stdout(Stdio::piped())
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    let mut log = BufReader::new(server.stdout.take().unwrap()).lines();
    while !log
        .next_line()
        .await
        .unwrap()
        .expect("redis-server ended")
        .contains("Ready to accept")
    {}
    let url = SecretString::from(format!("redis://127.0.0.1:{port}"));
    let backend = || -> Box<dyn Backend> {
        Box::new(Redis(Connection::new(&url, &Default::default()).unwrap()))
    };
    contract(backend).await;
}
