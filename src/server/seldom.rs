//! A future that is polled only when it has asked to be, however busy the task that it shares.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};

/// Must stay within one task, whose waker it takes once.
pub(super) struct Seldom<F> {
    future: F,
    alarm: Option<Arc<Alarm>>,
}

struct Alarm {
    has_rung: AtomicBool,
    task: Waker,
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        self.has_rung.store(true, Ordering::Release);
        self.task.wake_by_ref();
    }
}

impl<F> Seldom<F> {
    pub fn new(future: F) -> Self {
        Self { future, alarm: None }
    }
}

impl<F: Future + Unpin> Future for Seldom<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let Self { future, alarm } = self.get_mut();
        let alarm = alarm.get_or_insert_with(|| Arc::new(Alarm { has_rung: true.into(), task: cx.waker().clone() }));
        if !alarm.has_rung.swap(false, Ordering::Acquire) {
            return Poll::Pending;
        }
        Pin::new(future).poll(&mut Context::from_waker(&alarm.clone().into()))
    }
}
