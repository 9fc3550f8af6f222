//! The server's process, and the handle to it.
//!
//! It prints its address, answers each line on its input with a [`Sample`], and at the end of its
//! input prints the pool's report and exits. So it cannot outlive the tour.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::process::{self, Child, ChildStdout, Command, Stdio};
use std::str::FromStr;
use std::{env, thread};

use pooled_bytes::Pool;
use tokio::net::TcpListener;

use crate::system::Sample;
use crate::{plain, pooled};

/// Makes this program a server, and names its build.
const BUILD_VARIABLE: &str = "TOUR_SERVER";

#[derive(Clone, Copy, PartialEq)]
pub enum Build {
    TokioUtil,
    Pooled,
}

impl Build {
    pub fn of_this_process() -> Option<Self> {
        let name = env::var(BUILD_VARIABLE).ok()?;
        let builds = [Self::TokioUtil, Self::Pooled];
        builds.into_iter().find(|build| build.name() == name)
    }

    fn name(self) -> &'static str {
        match self {
            Self::TokioUtil => "tokio-util",
            Self::Pooled => "pooled-bytes",
        }
    }
}

#[tokio::main(flavor = "current_thread")]
pub async fn serve(build: Build) -> io::Result<()> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    println!("{}", listener.local_addr()?);
    thread::spawn(move || process::exit(answer_questions(build).is_err().into()));
    match build {
        Build::TokioUtil => plain::echo::serve(listener).await,
        Build::Pooled => pooled::echo::serve(listener).await,
    }
}

fn answer_questions(build: Build) -> io::Result<()> {
    let mut out = io::stdout();
    for question in io::stdin().lines() {
        question?;
        writeln!(out, "{}", Sample::of_this_process())?;
    }
    if build == Build::Pooled {
        writeln!(out, "{}", Pool::global().metrics())?;
    }
    Ok(())
}

pub struct Server {
    pub address: SocketAddr,
    process: Child,
    answers: BufReader<ChildStdout>,
}

impl Server {
    pub fn start(build: Build) -> io::Result<Self> {
        let mut process = Command::new(env::current_exe()?)
            .env(BUILD_VARIABLE, build.name())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let mut answers = BufReader::new(process.stdout.take().expect("the output is piped"));
        Ok(Self {
            address: read_answer(&mut answers)?,
            process,
            answers,
        })
    }

    pub fn sample(&mut self) -> io::Result<Sample> {
        writeln!(self.process.stdin.as_ref().expect("the input is piped"))?;
        read_answer(&mut self.answers)
    }

    /// Returns the pool's report, which is empty for tokio-util.
    pub fn stop(mut self) -> io::Result<String> {
        drop(self.process.stdin.take());
        let mut report = String::new();
        self.answers.read_to_string(&mut report)?;
        match self.process.wait()? {
            status if status.success() => Ok(report),
            status => Err(io::Error::other(format!("the server failed ({status})"))),
        }
    }
}

fn read_answer<T: FromStr>(answers: &mut impl BufRead) -> io::Result<T> {
    let mut line = String::new();
    if answers.read_line(&mut line)? == 0 {
        return Err(io::Error::other("the server has ended"));
    }
    let answer = line.trim_end().parse();
    answer.map_err(|_| io::Error::other(format!("the server answered {line:?}")))
}
