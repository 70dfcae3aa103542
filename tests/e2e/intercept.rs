//! Apps that have MASV's URL fixed in their source.

mod bad_input;
mod ca;
mod calls;
mod dns;
mod isolated;
mod loops;
mod replicas;
mod run;
mod runtimes;
mod steps;
mod tunnels;
