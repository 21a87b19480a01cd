//! An HTTP server on loopback, whose answers a test decides.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use remix_store_object::Bucket;
use rustls::{ServerConfig, ServerConnection, StreamOwned};

pub(crate) const KEYS: [(&str, &str); 2] =
    [("AWS_ACCESS_KEY_ID", "testkey"), ("AWS_SECRET_ACCESS_KEY", "the-secret-key")];

#[derive(Clone)]
pub(crate) struct Request {
    /// The request line and the headers.
    pub(crate) head: String,
    pub(crate) body: Vec<u8>,
}

impl Request {
    /// Whether the request line starts thus.
    pub(crate) fn is(&self, start: &str) -> bool {
        self.head.starts_with(start)
    }

    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }
}

pub(crate) enum Reply {
    /// The bytes go out in such pieces, with such pauses. An answer that is cut ends its connection.
    Send { bytes: Vec<u8>, piece_bytes: usize, pause: Duration, is_cut: bool },
    /// The connection stays open until the client gives up.
    Silence,
}

impl Reply {
    /// Each of `headers` ends with a line break.
    pub(crate) fn with(status: u16, headers: &str, body: impl AsRef<[u8]>) -> Self {
        let length = body.as_ref().len();
        let head = format!("HTTP/1.1 {status} Said\r\ncontent-length: {length}\r\n{headers}\r\n");
        let bytes = [head.as_bytes(), body.as_ref()].concat();
        Self::Send { bytes, piece_bytes: usize::MAX, pause: Duration::ZERO, is_cut: false }
    }

    pub(crate) fn ok(body: impl AsRef<[u8]>) -> Self {
        Self::with(200, "etag: \"1\"\r\n", body)
    }

    pub(crate) fn bare(status: u16) -> Self {
        Self::with(status, "", "")
    }

    pub(crate) fn error(status: u16, code: &str, message: &str) -> Self {
        let body = format!("<Error><Code>{code}</Code><Message>{message}</Message></Error>");
        Self::with(status, "", body)
    }

    pub(crate) fn cut_at(self, len: usize) -> Self {
        let Self::Send { mut bytes, piece_bytes, pause, .. } = self else { return self };
        bytes.truncate(len);
        Self::Send { bytes, piece_bytes, pause, is_cut: true }
    }

    pub(crate) fn slowly(self, piece_bytes: usize, pause: Duration) -> Self {
        let Self::Send { bytes, is_cut, .. } = self else { return self };
        Self::Send { bytes, piece_bytes, pause, is_cut }
    }
}

#[derive(Default)]
pub(crate) struct Setup {
    pub(crate) tls: Option<Arc<ServerConfig>>,
    /// The rate of the link that all uploads share.
    pub(crate) bytes_a_second: Option<u32>,
}

/// It is told how many requests with the same method and path came before.
type Handler = dyn Fn(&Request, usize) -> Reply + Send + Sync;

struct Shared {
    setup: Setup,
    handler: Box<Handler>,
    requests: Mutex<Vec<Request>>,
    link: Mutex<()>,
    is_stopped: AtomicBool,
}

pub(crate) struct Mock {
    shared: Arc<Shared>,
    address: SocketAddr,
    pub(crate) url: String,
}

impl Mock {
    pub(crate) fn start(
        handler: impl Fn(&Request, usize) -> Reply + Send + Sync + 'static,
    ) -> Self {
        Self::start_with(Setup::default(), handler)
    }

    pub(crate) fn start_with(
        setup: Setup,
        handler: impl Fn(&Request, usize) -> Reply + Send + Sync + 'static,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let url = format!("{}://{address}", if setup.tls.is_some() { "https" } else { "http" });
        let shared = Arc::new(Shared {
            setup,
            handler: Box::new(handler),
            requests: Mutex::default(),
            link: Mutex::default(),
            is_stopped: AtomicBool::new(false),
        });
        let server = Arc::clone(&shared);
        thread::spawn(move || {
            let is_running = |_: &TcpStream| !server.is_stopped.load(Ordering::Relaxed);
            for stream in listener.incoming().flatten().take_while(is_running) {
                let server = Arc::clone(&server);
                thread::spawn(move || match server.setup.tls.clone() {
                    None => server.serve(stream),
                    Some(tls) => {
                        server.serve(StreamOwned::new(ServerConnection::new(tls).unwrap(), stream))
                    }
                });
            }
        });
        Self { shared, address, url }
    }

    /// Every service is at this server, so that no request can go to a default address.
    pub(crate) fn try_bucket(&self, variables: &[(&str, &str)]) -> io::Result<Bucket> {
        let here = [
            ("AWS_ENDPOINT_URL_S3", self.url.as_str()),
            ("AWS_ENDPOINT_URL_STS", &self.url),
            ("AWS_EC2_METADATA_SERVICE_ENDPOINT", &self.url),
            ("AWS_ALLOW_HTTP", "true"),
            ("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI", ""),
        ];
        let variable =
            |name: &str| Some(here.iter().chain(variables).find(|it| it.0 == name)?.1.into());
        let bucket = Bucket::from_url_with("s3://bucket/db", variable)?;
        Ok(bucket.retries(8, Duration::ZERO).timeout(Duration::from_secs(60)))
    }

    pub(crate) fn bucket(&self) -> Bucket {
        self.try_bucket(&KEYS).unwrap()
    }

    /// The requests so far whose first line starts thus.
    pub(crate) fn seen(&self, start: &str) -> Vec<Request> {
        self.shared.requests.lock().unwrap().iter().filter(|it| it.is(start)).cloned().collect()
    }
}

impl Drop for Mock {
    fn drop(&mut self) {
        self.shared.is_stopped.store(true, Ordering::Relaxed);
        let _ = TcpStream::connect(self.address);
    }
}

impl Shared {
    fn serve(&self, stream: impl Read + Write) -> io::Result<()> {
        let mut stream = BufReader::new(stream);
        loop {
            let request = self.receive(&mut stream)?;
            let earlier = {
                let mut requests = self.requests.lock().unwrap();
                requests.push(request.clone());
                let start = request.head.split(['?', '\r']).next().unwrap();
                requests.iter().filter(|it| it.is(start)).count() - 1
            };
            let Reply::Send { bytes, piece_bytes, pause, is_cut } =
                (self.handler)(&request, earlier)
            else {
                return io::copy(&mut stream, &mut io::sink()).map(drop);
            };
            for piece in bytes.chunks(piece_bytes) {
                stream.get_mut().write_all(piece)?;
                stream.get_mut().flush()?;
                thread::sleep(pause);
            }
            if is_cut {
                return Ok(());
            }
        }
    }

    fn receive(&self, stream: &mut impl BufRead) -> io::Result<Request> {
        let mut request = Request { head: String::new(), body: Vec::new() };
        while !request.head.ends_with("\r\n\r\n") {
            if stream.read_line(&mut request.head)? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        request.body =
            vec![0; request.header("content-length").map_or(0, |it| it.parse().unwrap())];
        for piece in request.body.chunks_mut(4096) {
            stream.read_exact(piece)?;
            if let Some(rate) = self.setup.bytes_a_second {
                let _link = self.link.lock().unwrap();
                thread::sleep(Duration::from_secs(piece.len() as u64) / rate);
            }
        }
        Ok(request)
    }
}

pub(crate) fn get(bucket: &Bucket, name: &str) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    remix_store::Store::stream(bucket, name)?.read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// No secret of these tests may be shown, and each has the word in it.
#[track_caller]
pub(crate) fn assert_says<T>(outcome: io::Result<T>, words: &str) {
    let error = outcome.err().expect("it succeeded");
    let shown = format!("{error} {error:?}");
    assert!(shown.contains(words) && !shown.contains("secret"), "{shown:?}, and not {words:?}");
}
