//! A DNS server that knows a few IPv4 addresses.

use std::net::Ipv4Addr;

use hickory_resolver::proto::op::{Message, ResponseCode};
use hickory_resolver::proto::rr::{RData, Record, RecordType};
use tokio::net::UdpSocket;

/// Returns the address that it listens on.
pub async fn serve(address: &str, names: &'static [(&str, Ipv4Addr)]) -> String {
    let socket = UdpSocket::bind(address).await.unwrap();
    let address = socket.local_addr().unwrap().to_string();
    tokio::spawn(async move {
        let mut packet = [0; 1500];
        while let Ok((length, client)) = socket.recv_from(&mut packet).await {
            let request = Message::from_vec(&packet[..length]).unwrap();
            let query = &request.queries[0];
            let mut reply = Message::response(request.id, request.op_code);
            reply.metadata.recursion_available = true;
            reply.add_query(query.clone());
            match names.iter().find(|(name, _)| {
                query
                    .name()
                    .to_ascii()
                    .eq_ignore_ascii_case(&format!("{name}."))
            }) {
                Some((_, found)) if query.query_type() == RecordType::A => {
                    reply.add_answer(Record::from_rdata(
                        query.name().clone(),
                        60,
                        RData::A((*found).into()),
                    ));
                }
                Some(_) => {}
                None => reply.metadata.response_code = ResponseCode::NXDomain,
            }
            socket
                .send_to(&reply.to_vec().unwrap(), client)
                .await
                .unwrap();
        }
    });
    address
}
