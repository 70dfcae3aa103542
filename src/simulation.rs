//! Tests deliveries under faults, on paused time. A delivery is an upload through `/files/`, from
//! creating the package to mailing its recipients.
//!
//! Each replica runs the proxy's real stack, from the outermost layer to the broker, with the real
//! file endpoints. The store is the memory backend, and MASV is the sandbox's router. Only the
//! sockets are left out, and `world` injects faults in their place. `schedules` enumerates the
//! faults, and `rules` says what must hold in spite of them.
//!
//! In these files, a *key* is a client's idempotency key, and a *repeat* is a further request with
//! the same key. The *record* is a delivery's stored state, and the *journal* lists the parts that
//! have arrived. The *sweep* is the background task that cleans up after expired keys.

mod faults;
mod replica;
mod resuming;
mod rules;
mod scenario;
mod schedules;
mod sweeping;
mod world;
