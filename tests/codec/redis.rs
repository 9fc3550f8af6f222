//! The Redis example, over loopback. `.ci/redis-session` tries it with Redis's own clients.

#[path = "../../examples/redis/pooled.rs"]
#[allow(dead_code)]
mod example;

use std::net::SocketAddr;
use std::task::Context;
use std::time::{Duration, Instant};

use example::mailbox::Mailbox;
use example::{resp, server};
use futures_util::task::noop_waker_ref;
use futures_util::FutureExt;
use pooled_bytes::codec::Decoder;
use pooled_bytes::PooledByteBuf as BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

use crate::support::{pattern, MIB};

async fn start() -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(server::serve(listener));
    address
}

async fn exchange(mut client: TcpStream, requests: &str) -> String {
    client.write_all(requests.as_bytes()).await.unwrap();
    client.shutdown().await.unwrap();
    let mut replies = String::new();
    client.read_to_string(&mut replies).await.unwrap();
    replies
}

const PIPELINE: &str = "PING\r\n\r\n*0\r\n*3\r\n$3\r\nset\r\n$1\r\nk\r\n$4\r\na\r\nb\r\n\
    GET k\necho \"two words\"\r\nDEL k '' k\r\nGET k\r\nGET\r\nNOPE\r\n";

#[tokio::test]
async fn pipelined_and_inline_commands_are_answered_in_order() {
    let client = TcpStream::connect(start().await).await.unwrap();
    assert_eq!(
        exchange(client, PIPELINE).await,
        "+PONG\r\n+OK\r\n$4\r\na\r\nb\r\n$9\r\ntwo words\r\n:1\r\n$-1\r\n\
         -ERR wrong number of arguments for 'GET' command\r\n-ERR unknown command 'NOPE'\r\n"
    );
}

#[test]
fn commands_decode_the_same_in_pieces_of_any_length() {
    let decode = |piece_len| {
        let (mut codec, mut src) = (resp::Resp::default(), BytesMut::new());
        let mut commands: Vec<Vec<Vec<u8>>> = Vec::new();
        for piece in PIPELINE.as_bytes().chunks(piece_len) {
            src.extend_from_slice(piece);
            while let Some(command) = codec.decode(&mut src).unwrap() {
                commands.push(command.words().map(Vec::from).collect());
            }
        }
        commands
    };
    let whole = decode(PIPELINE.len());
    assert_eq!(whole.len(), 8);
    assert!((1..PIPELINE.len()).all(|piece_len| decode(piece_len) == whole));
}

#[tokio::test]
async fn bad_input_gets_an_error_and_closes_only_its_own_connection() {
    let address = start().await;
    let bystander = TcpStream::connect(address).await.unwrap();
    let endless_line = "x".repeat(200_000);
    for (input, complaint) in [
        ("*x\r\n", "got '*x\\r\\n'"),
        ("*1\r\n+PING\r\n", "expected '$'"),
        ("*1\r\n$-1\r\n", "got '$-1"),
        ("*1\r\n$1\r\nab\r\n", "no CRLF after 1 bytes"),
        ("*1\r\n$99999999\r\n", "up to 16777216"),
        ("*1\r\n$16777216\r\n", "command over 16777216 bytes"),
        ("*999999999999999999999999999", "up to 65536"),
        ("ECHO \"open\r\n", "unbalanced quotes"),
        ("ECHO \"a\\n\"\r\n", "escapes"),
        (&endless_line, "inline command over 65536 bytes"),
    ] {
        let client = TcpStream::connect(address).await.unwrap();
        let replies = exchange(client, &format!("PING\r\n{input}PING\r\n")).await;
        assert!(
            replies.starts_with("+PONG\r\n-ERR Protocol error: "),
            "{replies}"
        );
        assert!(
            replies.contains(complaint) && replies.lines().count() == 2,
            "{replies}"
        );
    }
    assert_eq!(exchange(bystander, "PING\r\n").await, "+PONG\r\n");
}

fn bulk(bytes: &[u8]) -> Vec<u8> {
    [format!("${}\r\n", bytes.len()).as_bytes(), bytes, b"\r\n"].concat()
}

fn array(words: &[&[u8]]) -> Vec<u8> {
    let mut wire = format!("*{}\r\n", words.len()).into_bytes();
    words.iter().for_each(|word| wire.extend(bulk(word)));
    wire
}

fn confirmation(action: &str, channel: &str, count: usize) -> Vec<u8> {
    let names = [bulk(action.as_bytes()), bulk(channel.as_bytes())].concat();
    [b"*3\r\n", &names[..], format!(":{count}\r\n").as_bytes()].concat()
}

async fn expect(client: &mut TcpStream, expected: &[u8]) {
    let mut got = vec![0; expected.len()];
    let reply = tokio::time::timeout(Duration::from_secs(60), client.read_exact(&mut got));
    reply.await.expect("a reply").unwrap();
    assert!(
        got == expected,
        "{}",
        got[..got.len().min(200)].escape_ascii()
    );
}

async fn ask(client: &mut TcpStream, command: &[&[u8]], expected: &[u8]) {
    client.write_all(&array(command)).await.unwrap();
    expect(client, expected).await;
}

async fn subscribe(address: SocketAddr, channel: &str) -> TcpStream {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(256 << 10).unwrap();
    let mut client = socket.connect(address).await.unwrap();
    let confirmed = confirmation("subscribe", channel, 1);
    ask(&mut client, &[b"SUBSCRIBE", channel.as_bytes()], &confirmed).await;
    client
}

#[tokio::test]
async fn large_and_small_values_keep_their_order_in_a_pipeline() {
    let mut client = TcpStream::connect(start().await).await.unwrap();
    let large = pattern(MIB);
    ask(&mut client, &[b"SET", b"large", &large], b"+OK\r\n").await;
    let pipeline = b"GET large\r\nPING\r\nGET large\r\nGET none\r\n";
    client.write_all(pipeline).await.unwrap();
    let replies = [&bulk(&large)[..], b"+PONG\r\n", &bulk(&large), b"$-1\r\n"];
    expect(&mut client, &replies.concat()).await;
}

#[tokio::test]
async fn a_message_reaches_the_subscribers_of_its_channel_and_no_others() {
    let address = start().await;
    let mut publisher = TcpStream::connect(address).await.unwrap();
    let mut first = subscribe(address, "news").await;
    let mut second = subscribe(address, "news").await;
    let other = subscribe(address, "sport").await;
    for payload in [&b""[..], b"short", &pattern(MIB)] {
        ask(&mut publisher, &[b"PUBLISH", b"news", payload], b":2\r\n").await;
        expect(&mut first, &array(&[b"message", b"news", payload])).await;
        expect(&mut second, &array(&[b"message", b"news", payload])).await;
    }
    assert_eq!(exchange(other, "").await, "");
    ask(&mut publisher, &[b"PUBLISH", b"sport", b"gone"], b":0\r\n").await;
}

#[tokio::test]
async fn a_subscriber_is_an_ordinary_client_again_once_it_has_left_every_channel() {
    let client = TcpStream::connect(start().await).await.unwrap();
    let requests = "SUBSCRIBE a b a c\r\nGET k\r\nPING\r\nUNSUBSCRIBE b x\r\nUNSUBSCRIBE\r\n\
        UNSUBSCRIBE\r\nPUBLISH a hi\r\nSUBSCRIBE\r\n";
    let expected = [
        confirmation("subscribe", "a", 1),
        confirmation("subscribe", "b", 2),
        confirmation("subscribe", "a", 2),
        confirmation("subscribe", "c", 3),
        "-ERR Can't execute 'GET': a subscriber can only SUBSCRIBE, UNSUBSCRIBE and PING\r\n"
            .into(),
        array(&[b"pong", b""]),
        confirmation("unsubscribe", "b", 2),
        confirmation("unsubscribe", "x", 2),
        confirmation("unsubscribe", "a", 1),
        confirmation("unsubscribe", "c", 0),
        "*3\r\n$11\r\nunsubscribe\r\n$-1\r\n:0\r\n:0\r\n".into(),
        "-ERR wrong number of arguments for 'SUBSCRIBE' command\r\n".into(),
    ];
    let expected = String::from_utf8(expected.concat()).unwrap();
    assert_eq!(exchange(client, requests).await, expected);
}

#[tokio::test]
async fn a_subscriber_that_falls_too_far_behind_is_disconnected_and_the_others_go_on() {
    let address = start().await;
    let mut publisher = TcpStream::connect(address).await.unwrap();
    let mut stalled = subscribe(address, "news").await;
    let mut reading = subscribe(address, "news").await;
    let payload = pattern(MIB);
    let message = array(&[b"message", b"news", &payload]);
    let (mut published, mut count) = (0, *b":2\r\n");
    while &count == b":2\r\n" {
        assert!(published < 100, "the stalled subscriber is still there");
        let command = array(&[b"PUBLISH", b"news", &payload]);
        publisher.write_all(&command).await.unwrap();
        publisher.read_exact(&mut count).await.unwrap();
        expect(&mut reading, &message).await;
        published += 1;
    }
    assert!(&count == b":1\r\n" && published > 32, "{published}");

    let mut received = Vec::new();
    stalled.read_to_end(&mut received).await.unwrap();
    assert!(received
        .chunks(message.len())
        .all(|it| message.starts_with(it)));
}

#[test]
fn a_backlog_of_over_eight_mib_is_allowed_for_a_minute_at_a_time() {
    let message = resp::Message {
        channel: "news".into(),
        payload: vec![0; 3 * MIB].into(),
    };
    let (mailbox, start) = (Mailbox::default(), Instant::now());
    let deliver_at = |second| {
        mailbox.deliver(&message, start + Duration::from_secs(second));
        mailbox.cut_off().now_or_never().is_none()
    };
    let take = || mailbox.poll_take(&mut Context::from_waker(noop_waker_ref()));
    assert!([0, 0, 100, 160].into_iter().all(deliver_at));
    assert!(take().is_ready() && take().is_ready());
    assert!(deliver_at(200) && deliver_at(260));
    assert!(!deliver_at(261));

    deliver_at(262);
    assert!(take().is_pending(), "a message followed a gap");
}
