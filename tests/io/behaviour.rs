//! What programs rely on in tokio's: flushing, half-close, reading ahead, seeking and yielding.

use std::io::{self, ErrorKind, SeekFrom};
use std::pin::Pin;
use std::task::{Context, Poll};

use pooled_bytes::io::{
    copy, copy_bidirectional, copy_bidirectional_with_sizes, BufReader, BufStream, BufWriter,
};
use tokio::io::{duplex, AsyncBufReadExt, AsyncReadExt, AsyncSeekExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::yield_now;

use crate::memory::falls_silent;
use crate::support::random::noise;
use crate::support::{expect_panic, KIB, MIB, PATIENCE};
use crate::task::{assert_waits, finish, poll_once, Task};
use crate::transport::Event::{Block, Fail, Short, Stall};
use crate::transport::{Call, Transport};

#[test]
fn a_copy_flushes_once_each_time_the_reader_pauses_with_something_written() {
    let pauses = [(0, Stall), (3, Short), (5, Stall), (5, Stall), (9, Block)];
    let (mut from, mut to) = (
        Transport::giving(b"123456789", pauses),
        Transport::default(),
    );
    assert_waits(copy(&mut from, &mut to));
    assert_eq!(to.calls, [Call::Flush(5), Call::Flush(9)]);
}

#[test]
fn one_direction_goes_on_after_the_other_has_closed() {
    let ((mut client, mut a), (mut b, mut server)) = (duplex(64), duplex(64));
    let mut proxy = Task::new(copy_bidirectional(&mut a, &mut b));
    finish(client.write_all(b"request")).unwrap();
    finish(client.shutdown()).unwrap();
    assert!(proxy.run().is_none());

    let mut received = Vec::new();
    finish(server.read_to_end(&mut received)).unwrap();
    finish(server.write_all(b", reply")).unwrap();
    assert!(proxy.run().is_none());
    finish(server.shutdown()).unwrap();
    assert_eq!(proxy.run().unwrap().unwrap(), (7, 7));
    finish(client.read_to_end(&mut received)).unwrap();
    assert_eq!(received, b"request, reply");
}

#[test]
fn a_short_message_can_be_sent_in_full_before_its_receiver_reads() {
    let ((mut client, mut from), (mut to, mut server)) = (duplex(16), duplex(16));
    let mut proxy = Task::new(copy(&mut from, &mut to));
    let message = noise(0, 8000);
    for part in message.chunks(16) {
        finish(client.write_all(part)).unwrap();
        assert!(proxy.run().is_none());
    }
    drop(client);

    let mut received = vec![0; message.len()];
    let mut copied = None;
    for part in received.chunks_mut(16) {
        copied = copied.or_else(|| proxy.run());
        finish(server.read_exact(part)).unwrap();
    }
    assert_eq!(copied.unwrap().unwrap(), 8000);
    assert!(received == message);
}

#[test]
fn a_reset_is_noticed_while_the_writer_stalls() {
    let mut from = Transport::giving(b"abc", [(3, Fail(ErrorKind::ConnectionReset))]);
    let error = finish(copy(&mut from, &mut Transport::taking([(0, Block)]))).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::ConnectionReset);
}

#[test]
fn a_read_after_many_small_ones_still_has_room_for_a_whole_datagram() {
    let datagrams = || Transport::giving(noise(0, 100), (1..100).map(|at| (at, Short)));
    let mut copied = datagrams();
    finish(copy(&mut copied, &mut tokio::io::sink())).unwrap();
    let mut reader = BufReader::new(datagrams());
    finish(reader.read_exact(&mut [0; 100])).unwrap();
    for offered in [copied.offered, reader.into_inner().offered] {
        assert_eq!(offered[..100], [8 * KIB; 100]);
    }
}

#[test]
fn large_reads_and_writes_go_past_the_buffers() {
    let mut stream = BufStream::new(falls_silent(MIB));
    finish(stream.read(&mut [0; 9000])).unwrap();
    finish(stream.write_all(b"head")).unwrap();
    finish(stream.write_all(noise(0, 9000))).unwrap();
    assert_eq!(stream.get_ref().offered, [9000]);
    assert_eq!(stream.get_ref().taken, [4, 9000]);
}

#[tokio::test]
async fn a_copy_that_never_waits_yields_after_about_a_mebibyte() {
    // Neither end uses the task's budget.
    let (mut from, mut to) = (noise(0, 4 * MIB), Vec::new());
    assert!(std::pin::pin!(futures_util::future::poll_immediate(copy(
        &mut from, &mut to
    )))
    .await
    .is_none());
    assert!((MIB / 2..2 * MIB).contains(&to.len()), "{}", to.len());

    yield_now().await;
    let interruptions = vec![(0, Fail(ErrorKind::Interrupted)); 1000];
    let mut from = Transport::giving(b"", interruptions);
    assert!(poll_once(copy(&mut from, &mut to)).is_pending());
}

#[tokio::test]
async fn an_endless_direction_does_not_starve_the_other() {
    let (mut client, from_client) = duplex(64);
    let (to_server, mut server) = duplex(64);
    let mut a = tokio::io::join(tokio::io::repeat(7), to_server);
    let mut b = tokio::io::join(from_client, tokio::io::sink());
    let proxy = tokio::spawn(async move { copy_bidirectional(&mut a, &mut b).await });
    client.write_u8(1).await.unwrap();
    let passed = tokio::time::timeout(PATIENCE, server.read_u8()).await;
    assert_eq!(passed.unwrap().unwrap(), 1);
    proxy.abort();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn an_echo_comes_back_through_a_proxy_over_tcp() {
    async fn pair() -> (TcpStream, TcpStream) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let near = TcpStream::connect(listener.local_addr().unwrap()).await;
        (near.unwrap(), listener.accept().await.unwrap().0)
    }
    let ((client, mut a), (mut b, server)) = (pair().await, pair().await);
    let proxy = tokio::spawn(async move { copy_bidirectional(&mut a, &mut b).await });
    tokio::spawn(async move {
        let (mut from, mut to) = server.into_split();
        copy(&mut from, &mut to).await
    });

    let (mut from, mut to) = client.into_split();
    let parts = || (0..4).map(|tag| noise(tag, 4 * MIB));
    tokio::spawn(async move {
        for part in parts() {
            to.write_all(part).await.unwrap();
        }
    });
    let mut echoed = Vec::new();
    let read = tokio::time::timeout(PATIENCE, from.read_to_end(&mut echoed)).await;
    assert_eq!(read.unwrap().unwrap(), 16 * MIB);
    assert!(echoed.chunks(4 * MIB).eq(parts()));
    assert_eq!(proxy.await.unwrap().unwrap(), (16 << 20, 16 << 20));
}

#[tokio::test]
async fn a_file_is_written_sought_and_read() -> io::Result<()> {
    let path = std::env::temp_dir().join(format!("pooled-bytes-io-{}", std::process::id()));
    let mut options = tokio::fs::File::options();
    let file = options
        .read(true)
        .write(true)
        .create_new(true)
        .open(&path)
        .await?;
    let mut file = BufStream::new(file);
    file.write_all(b"one\ntwo\nthree\n").await?;
    file.seek(SeekFrom::Start(4)).await?;
    let mut lines = String::new();
    file.read_line(&mut lines).await?;
    assert_eq!(file.seek(SeekFrom::Current(-8)).await?, 0);
    file.write_all(b"ONE").await?;
    file.rewind().await?;
    file.read_to_string(&mut lines).await?;
    drop(file);
    assert_eq!(lines, "two\nONE\ntwo\nthree\n");
    std::fs::remove_file(path)
}

#[test]
fn a_writer_that_claims_more_than_it_was_given_is_an_error() {
    struct Overclaiming;

    impl AsyncWrite for Overclaiming {
        fn poll_write(
            self: Pin<&mut Self>,
            _: &mut Context,
            buf: &[u8],
        ) -> Poll<io::Result<usize>> {
            Poll::Ready(Ok(buf.len() + 1))
        }

        fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
            Poll::Ready(Ok(()))
        }

        fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
            self.poll_flush(cx)
        }
    }

    let error = finish(copy(&mut &b"abc"[..], &mut Overclaiming)).unwrap_err();
    assert_eq!(error.to_string(), "the writer took 4 of 3 bytes");
    let mut writer = BufWriter::new(Overclaiming);
    finish(writer.write_all(b"abc")).unwrap();
    assert_eq!(
        finish(writer.flush()).unwrap_err().kind(),
        ErrorKind::InvalidData
    );
    assert_eq!(writer.buffer(), b"abc");
}

#[test]
fn a_read_capacity_of_zero_is_refused() {
    let idle = Transport::default;
    assert!(expect_panic(|| BufReader::with_capacity(0, idle())).contains("greater than zero"));
    assert!(expect_panic(|| BufStream::with_capacity(0, 1, idle())).contains("greater than zero"));
    let sized = || {
        drop(copy_bidirectional_with_sizes(
            &mut idle(),
            &mut idle(),
            1,
            0,
        ))
    };
    assert!(expect_panic(sized).contains("got [1, 0]"));
}

#[test]
fn a_copy_reads_its_whole_capacity_ahead_of_a_stalled_writer() {
    let ((mut client, mut a), (mut b, mut server)) = (duplex(KIB), duplex(KIB));
    let mut copying = Task::new(copy_bidirectional_with_sizes(
        &mut a,
        &mut b,
        256 * KIB,
        KIB,
    ));
    let (request, mut received) = (noise(1, 250 * KIB), vec![0; 250 * KIB]);
    let mut peers = Task::new(async {
        client.write_all(request).await.unwrap();
        server.read_exact(&mut received).await.unwrap();
    });
    let finished = (0..10_000).find_map(|_| {
        assert!(copying.run().is_none());
        peers.run()
    });
    drop(peers);
    assert!(finished.is_some() && received == request);
}
