//! A TCP relay that delays each direction, as a long link does.

use crate::service::median;
use std::io::{Read as _, Write as _};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

/// Relays until it is dropped.
pub struct SlowLink {
    address: SocketAddr,
    closed: Arc<AtomicBool>,
}

impl SlowLink {
    pub fn new(address: &str, target: String, one_way: Duration) -> SlowLink {
        let (listener, closed) =
            (TcpListener::bind(address).unwrap(), Arc::new(AtomicBool::new(false)));
        let link = SlowLink { address: listener.local_addr().unwrap(), closed: closed.clone() };
        thread::spawn(move || {
            for near in listener.incoming().flatten().take_while(|_| !closed.load(Ordering::SeqCst))
            {
                let Ok(far) = TcpStream::connect(&target) else { continue };
                relay(near.try_clone().unwrap(), far.try_clone().unwrap(), one_way);
                relay(far, near, one_way);
            }
        });
        link
    }
}

/// The milliseconds that a byte really takes there and back, with the relay's own delays.
pub fn round_trip(one_way: Duration) -> f64 {
    let echo = TcpListener::bind("127.0.0.1:0").unwrap();
    let link = SlowLink::new("127.0.0.1:0", echo.local_addr().unwrap().to_string(), one_way);
    let (mut near, (mut far, _)) =
        (TcpStream::connect(link.address).unwrap(), echo.accept().unwrap());
    median((0..21).map(|_| {
        let start = Instant::now();
        near.write_all(&[0]).and_then(|()| far.read_exact(&mut [0])).unwrap();
        far.write_all(&[0]).and_then(|()| near.read_exact(&mut [0])).unwrap();
        start.elapsed().as_secs_f64() * 1000.0
    }))
}

impl Drop for SlowLink {
    fn drop(&mut self) {
        self.closed.store(true, Ordering::SeqCst);
        // Wakes the listener, so that it sees the flag.
        drop(TcpStream::connect(self.address));
    }
}

fn relay(mut from: TcpStream, mut to: TcpStream, delay: Duration) {
    let (sender, receiver) = crossbeam::channel::bounded::<(Instant, Vec<u8>)>(1024);
    thread::spawn(move || {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(length @ 1..) = from.read(&mut buffer)
            && sender.send((Instant::now() + delay, buffer[..length].to_vec())).is_ok()
        {}
    });
    thread::spawn(move || {
        to.set_nodelay(true)?;
        for (due, bytes) in receiver {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            to.write_all(&bytes)?;
        }
        to.shutdown(Shutdown::Write)
    });
}
