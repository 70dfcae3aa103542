//! A month of nights, for each way of reaching a proxy. The soak plays more.

use super::*;
use crate::support::nights::play;
use crate::support::process::BINARY;

#[tokio::test]
async fn a_month_of_nights_through_a_gateway_delivers_each_version_once() {
    println!("{}", play(BINARY, Way::Url, 1, 30).await);
}

#[tokio::test]
async fn a_month_of_nights_with_its_own_proxy_delivers_each_version_once() {
    println!("{}", play(BINARY, Way::OwnProxy, 2, 30).await);
}
