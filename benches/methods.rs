//! Every call beside `BytesMut`.

fn main() {}
