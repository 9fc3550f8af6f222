//! The Redis example, over loopback. `.ci/redis-session` tries it with Redis's own clients.

use std::net::SocketAddr;

use pooled_bytes::codec::{Decoder, Encoder, Framed};
use pooled_bytes::PooledByteBuf as BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

#[path = "../../examples/redis/resp.rs"]
mod resp;
#[path = "../../examples/redis/server.rs"]
#[allow(dead_code)]
mod server;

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
