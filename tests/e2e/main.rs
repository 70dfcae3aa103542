//! The built binary, driven over real sockets against the sandbox or a scripted upstream.

mod support;

mod browser;
mod commands;
mod concealing;
mod connections;
mod deployment;
mod documentation;
mod fidelity;
mod files;
mod gateway;
mod gateway_guide;
mod guards;
mod http1;
mod intercept;
mod journeys;
mod limits;
mod listeners;
mod logins;
mod lookups;
mod operations;
mod output;
mod policy;
mod reload;
mod renewal;
mod replicas;
mod roles;
mod sandbox;
mod secrecy;
mod settings;
mod spellings;
mod state;
mod status_page;
mod tokens;
mod upstream;
