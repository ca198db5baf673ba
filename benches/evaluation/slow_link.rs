//! A TCP relay that delays each direction, as a long link does.

use std::io::{Read as _, Write as _};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

/// Relays until it is dropped.
pub struct SlowLink {
    address: String,
    closed: Arc<AtomicBool>,
}

impl SlowLink {
    pub fn new(address: String, target: String, one_way: Duration) -> SlowLink {
        let (listener, closed) =
            (TcpListener::bind(&address).unwrap(), Arc::new(AtomicBool::new(false)));
        let link = SlowLink { address, closed: closed.clone() };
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

impl Drop for SlowLink {
    fn drop(&mut self) {
        self.closed.store(true, Ordering::SeqCst);
        // Wakes the listener, so that it sees the flag.
        drop(TcpStream::connect(&self.address));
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
