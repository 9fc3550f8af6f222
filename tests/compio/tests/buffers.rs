//! The buffers under compio: its traits beside `BytesMut`'s, and real operations on io_uring.

use std::future::Future;
use std::io::{self, Write};
use std::time::Duration;

use bytes::{BufMut, Bytes, BytesMut};
use compio::buf::{BufResult, IntoInner, IoBuf, IoBufMut, IoVectoredBuf, SetLen};
use compio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use compio::net::{TcpListener, TcpStream};
use compio::runtime::{spawn, CancelToken, FutureExt, Runtime};
use compio::time::{sleep, timeout};
use pooled_bytes::{CompositeByteBuf, Pool, PooledByteBuf};

const MOMENT: Duration = Duration::from_millis(10);
const PATIENCE: Duration = Duration::from_secs(60);

/// Runs `test` on a connected pair of sockets, or says that it is skipped.
fn on_io_uring<F: Future<Output = ()>>(test: impl FnOnce(TcpStream, TcpStream) -> F) {
    let reason = match Runtime::new() {
        Ok(runtime) if runtime.driver_type().is_iouring() => {
            return runtime.block_on(async {
                let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
                let client = TcpStream::connect(listener.local_addr().unwrap()).await;
                let (server, _) = listener.accept().await.unwrap();
                let finished = timeout(PATIENCE, test(client.unwrap(), server)).await;
                finished.expect("the test hangs");
            });
        }
        Ok(runtime) => format!("the driver is {:?}", runtime.driver_type()),
        Err(error) => error.to_string(),
    };
    // `eprintln!` would be hidden for a test that passes.
    let name = std::thread::current().name().unwrap_or("test").to_owned();
    writeln!(io::stderr(), "{name}: skipped, no io_uring: {reason}").unwrap();
}

fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|at| (at % 251) as u8).collect()
}

fn in_use(pool: &Pool) -> usize {
    pool.metrics().in_use_bytes()
}

/// compio's own takes only a `Vec`.
async fn read_to_end<B: IoBufMut>(socket: &mut TcpStream, mut buf: B) -> BufResult<(), B> {
    loop {
        if let Err(error) = buf.reserve(4096) {
            return BufResult(Err(error.into()), buf);
        }
        match socket.append(buf).await {
            BufResult(Ok(1..), longer) => buf = longer,
            BufResult(end, buf) => return BufResult(end.map(drop), buf),
        }
    }
}

async fn echo(mut socket: TcpStream, pool: Pool) {
    loop {
        let (len, buf) = socket.read(pool.alloc(16 << 10)).await.unwrap();
        assert_eq!(len, buf.len());
        if len == 0 {
            return socket.shutdown().await.unwrap();
        }
        socket.write_all(buf).await.unwrap();
    }
}

#[test]
fn an_echo_returns_what_each_type_sent() {
    on_io_uring(|mut client, server| async move {
        let (pool, data) = (Pool::new(), pattern(3 << 20));
        let echo = spawn(echo(server, pool.clone()));
        let (mut receiver, growing) = (client.clone(), pool.alloc(0));
        let echoed = spawn(async move { read_to_end(&mut receiver, growing).await.unwrap().1 });

        let mut rest = pool.alloc(data.len());
        rest.put_slice(&data);
        let (mutable, shared) = (rest.split_to(1 << 20), rest.split_to(1 << 20).share());
        client.write_all(mutable).await.unwrap();
        client.write_all(shared).await.unwrap();

        let mut pieces = CompositeByteBuf::new_in(pool.clone());
        for _ in 0..20 {
            pieces.push(rest.split_to(10_000));
            pieces.push(rest.split_to(10_000).share());
            pieces.push(rest.split_to(10_000).freeze());
            pieces.put_slice(&rest.split_to(7));
        }
        pieces.push(rest);
        assert!(pieces.iter_slice().count() > 60);
        client.write_vectored_all(pieces).await.unwrap();
        client.shutdown().await.unwrap();

        assert!(echoed.await.unwrap() == data);
        echo.await.unwrap();
        assert_eq!(in_use(&pool), 0);
    });
}

#[test]
fn a_composite_of_more_pieces_than_the_kernel_takes_is_sent_in_parts() {
    on_io_uring(|mut client, mut server| async move {
        let data = Bytes::from(pattern(3000 * 5000));
        let mut pieces = CompositeByteBuf::new();
        data.chunks(5000)
            .for_each(|piece| pieces.push(Bytes::copy_from_slice(piece)));
        assert_eq!(pieces.iter_slice().count(), 3000);
        let received = spawn(async move { read_to_end(&mut server, Vec::new()).await.unwrap().1 });
        while !pieces.is_empty() {
            let part = pieces.split_to(pieces.chunks().take(1024).map(<[u8]>::len).sum());
            client.write_vectored_all(part).await.unwrap();
        }
        client.shutdown().await.unwrap();
        assert!(received.await.unwrap() == data);
    });
}

#[test]
fn a_read_fills_its_own_piece_of_a_block_and_no_more() {
    on_io_uring(|mut client, mut server| async move {
        let mut front = PooledByteBuf::from("before....after");
        let mut middle = front.split_off(6);
        let back = middle.split_off(4);
        middle.truncate(1);

        client.write_all("0123456789").await.unwrap();
        let (_, middle) = server.read_exact(middle.slice(1..)).await.unwrap();
        assert_eq!(
            [front, middle.into_inner(), back],
            ["before", ".012", "after"]
        );
    });
}

#[test]
fn a_dropped_read_keeps_its_block_until_the_kernel_lets_go() {
    on_io_uring(|mut client, mut server| async move {
        let pool = Pool::new();
        let read = server.read(pool.alloc(4096));
        assert!(timeout(MOMENT, read).await.is_err());

        // The runtime has not run since, so the kernel still has the block's address.
        assert_eq!(in_use(&pool), 4096);
        let mut next = pool.alloc(4096);
        next.put_bytes(7, 4096);
        while in_use(&pool) > 4096 {
            sleep(MOMENT).await;
        }

        client.write_all("later").await.unwrap();
        let (_, later) = server.read_exact(pool.alloc(5)).await.unwrap();
        assert_eq!(later, "later");
        assert_eq!(next, vec![7; 4096]);
    });
}

#[test]
fn a_cancelled_read_hands_its_buffer_back_unchanged() {
    on_io_uring(|mut client, mut server| async move {
        let token = CancelToken::new();
        let canceller = token.clone();
        let cancel = spawn(async move {
            sleep(MOMENT).await;
            canceller.cancel();
        });
        let mut buf = PooledByteBuf::with_capacity(9);
        buf.put_slice(b"kept ");
        let BufResult(result, buf) = server.append(buf).with_cancel(token).await;
        cancel.await.unwrap();
        assert!(result.is_err());
        assert_eq!(buf, "kept ");

        client.write_all("more").await.unwrap();
        assert_eq!(server.append(buf).await.unwrap().1, "kept more");
    });
}

#[test]
fn a_read_that_grows_its_buffer_fails_at_the_limit_and_keeps_the_bytes() {
    on_io_uring(|mut client, mut server| async move {
        let pool = Pool::builder().memory_limit(256 << 10).build().unwrap();
        let sender = spawn(async move { client.write_all(pattern(1 << 20)).await.0 });
        let BufResult(result, buf) = read_to_end(&mut server, pool.alloc(0)).await;
        assert_eq!(result.unwrap_err().kind(), io::ErrorKind::OutOfMemory);
        assert!(buf.len() >= 64 << 10 && buf == pattern(buf.len()));
        drop(sender);
    });
}

#[test]
fn the_traits_agree_with_those_of_bytes_mut() {
    fn observe(mut buf: impl IoBufMut) -> Vec<(Vec<u8>, usize)> {
        let mut seen = vec![(buf.as_init().to_vec(), buf.buf_capacity())];
        buf.extend_from_slice(b"abc").unwrap();
        buf.as_mut_slice()[1] = b'B';
        seen.push((buf.ensure_init().to_vec(), buf.buf_len()));
        buf.copy_within(0..3, 1);
        buf.reserve(5).unwrap();
        seen.push((buf.as_init().to_vec(), buf.buf_capacity()));
        buf.extend_from_slice(&pattern(1000)).unwrap();
        seen.push((buf.as_init().to_vec(), buf.buf_len()));
        SetLen::clear(&mut buf);
        seen.push((buf.as_init().to_vec(), buf.buf_len()));
        seen
    }
    assert_eq!(
        observe(PooledByteBuf::with_capacity(8)),
        observe(BytesMut::with_capacity(8))
    );
    assert_eq!(PooledByteBuf::new().buf_capacity(), 0);
    assert_eq!(
        PooledByteBuf::from("view").share().as_init(),
        Bytes::from("view").as_init()
    );
}

#[test]
fn an_exact_reservation_is_exact_and_an_impossible_one_is_an_error() {
    let mut buf = PooledByteBuf::from("abc");
    for additional in [1, 100, 70_000] {
        buf.reserve_exact(additional).unwrap();
        assert_eq!(buf.capacity(), 3 + additional);
    }
    assert!(buf.reserve_exact(usize::MAX).is_err());
    assert!(IoBufMut::reserve(&mut buf, usize::MAX).is_err());
    assert_eq!(buf, "abc");
}
