//! Holds what the flags ask of `get --inbox`.

use std::path::PathBuf;

use super::command::HandOffCommand;
use super::filter::InboxFilter;
use super::record::Receiver;
use crate::cli::args::GetArgs;
use crate::cli::client::ChosenProxy;

pub struct InboxJob {
    pub dir: PathBuf,
    /// Remembers which folders have a record, so that a share that is not mounted is noticed.
    pub state_dir: Option<PathBuf>,
    pub filter: InboxFilter,
    pub since: Option<String>,
    pub command: Option<HandOffCommand>,
    pub receiver: Receiver,
}

impl InboxJob {
    pub fn new(args: &GetArgs, state_dir: Option<PathBuf>, proxy: &ChosenProxy) -> Self {
        let command = args.exec.as_ref();
        let receiver = if command.is_some() {
            Receiver::Exec
        } else if args.json {
            Receiver::Json
        } else {
            Receiver::Nobody
        };
        Self {
            dir: args.dir.clone(),
            state_dir,
            filter: InboxFilter {
                portal: args.portal.clone(),
                team: args.team.clone().or_else(|| proxy.own_team()),
            },
            since: args.since.clone(),
            command: command.map(|line| HandOffCommand::new(line, proxy)),
            receiver,
        }
    }
}
