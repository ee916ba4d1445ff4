//! Opens a TCP connection to a host, by whichever of its addresses takes it.

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::net::{TcpStream, lookup_host};
use tokio::time::timeout;

/// For an address that is not the last: one whose machine has gone never says so.
const PATIENCE: Duration = Duration::from_secs(1);

/// A name is resolved each time.
pub(super) async fn dial(host: &str, port: u16) -> io::Result<TcpStream> {
    static TURNS: AtomicUsize = AtomicUsize::new(0);
    let mut addresses: Vec<_> = lookup_host((host, port)).await?.collect();
    take_turns(&mut addresses, TURNS.fetch_add(1, Relaxed));
    let (last, others) = addresses
        .split_last()
        .ok_or_else(|| io::Error::other("its name has no address"))?;
    for address in others {
        // The last one's failure stands for all.
        if let Ok(Ok(stream)) = timeout(PATIENCE, TcpStream::connect(address)).await {
            return Ok(stream);
        }
    }
    TcpStream::connect(last).await
}

/// Only within the family that the resolver prefers, since the other may be the same machines.
fn take_turns(addresses: &mut [SocketAddr], turn: usize) {
    let is_preferred = |it: &&SocketAddr| it.is_ipv4() == addresses[0].is_ipv4();
    let preferred = addresses.iter().take_while(is_preferred).count();
    addresses[..preferred].rotate_left(turn % preferred.max(1));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_take_turns_within_the_preferred_family() {
        let order = |turn| {
            let mut all = ["10.0.0.1:1", "10.0.0.2:2", "[::1]:3"].map(|it| it.parse().unwrap());
            take_turns(&mut all, turn);
            all.map(|it| it.port())
        };
        assert_eq!([0, 1, 2].map(order), [[1, 2, 3], [2, 1, 3], [1, 2, 3]]);
        take_turns(&mut [], 1);
    }
}
