//! Deliveries under faults, on paused time.
//!
//! Each replica is the real stack, from the outermost layer to the broker, with the real file endpoints. Its store is
//! the memory backend, and its MASV is the sandbox's router. Only the sockets are left out, and in their place
//! `world` injects the faults. `schedules` enumerates those, and `rules` says what must hold in spite of them.

mod faults;
mod replica;
mod resuming;
mod rules;
mod scenario;
mod schedules;
mod sweeping;
mod world;
