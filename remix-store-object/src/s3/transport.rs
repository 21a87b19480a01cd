//! The HTTP client of `s3://` URLs. Unlike that of `object_store`, it shows a request's progress.

use std::time::Duration;
use std::{fs, io};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{TryStreamExt, stream};
use http_body_util::BodyExt;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse,
    HttpResponseBody, HttpService,
};
use reqwest::{Body, Certificate, ClientBuilder};
use url::Url;

use super::resolver::Resolver;
use super::variables::{Variables, invalid};
use crate::client::{Progress, reads_in_flight};
use crate::failure::causes;

/// S3 closes a connection that has been idle for 20 seconds.
pub(super) const IDLE_TIME: Duration = Duration::from_secs(15);

/// It is divided among a host's addresses, so that one that is dead does not take a whole timeout.
const CONNECT_TIME: Duration = Duration::from_secs(10);

/// An upload is handed over in such pieces, each of which shows progress.
const PIECE_BYTES: usize = 64 << 10;

#[derive(Debug)]
pub(super) struct Transport(reqwest::Client);

impl Transport {
    /// A client for the server at `url`, with the settings that `adjust` adds.
    pub(super) fn new(
        url: &Url,
        variables: Variables<'_>,
        adjust: impl FnOnce(ClientBuilder) -> ClientBuilder,
    ) -> io::Result<Self> {
        let builder = ClientBuilder::new()
            .user_agent(concat!("remixdb/", env!("CARGO_PKG_VERSION")))
            .http1_only()
            .connect_timeout(CONNECT_TIME)
            .dns_resolver(Resolver::default())
            .pool_idle_timeout(IDLE_TIME)
            .pool_max_idle_per_host(reads_in_flight())
            // Another crate may turn these on, and they would hide the size of an object.
            .no_gzip()
            .no_brotli()
            .no_zstd()
            .no_deflate();
        let builder = match url.scheme() {
            "https" => builder.https_only(true).tls_certs_merge(extra_authorities(variables)?),
            _ => builder.tls_certs_only([]),
        };
        adjust(builder).build().map(Self).map_err(|error| cannot_start(&error))
    }

    pub(super) async fn send(
        &self,
        url: Url,
        request: HttpRequest,
    ) -> Result<HttpResponse, HttpError> {
        let (progress, (head, body)) = (Progress::current(), request.into_parts());
        let mut request = reqwest::Request::new(head.method, url);
        *request.headers_mut() = head.headers;
        *request.body_mut() = Some(match body.as_bytes() {
            Some(bytes) => bytes.clone().into(),
            None => {
                let pieces = body.into_data_stream().map_ok(pieces_of).try_flatten();
                let progress = progress.clone();
                Body::wrap_stream(pieces.inspect_ok(move |piece| progress.add_sent(piece.len())))
            }
        });
        let answer = http::Response::<Body>::from(self.0.execute(request).await.map_err(failed)?);
        progress.add_received(1);
        Ok(answer.map(|body| {
            HttpResponseBody::new(body.map_err(failed).map_frame(move |frame| {
                progress.add_received(frame.data_ref().map_or(0, Bytes::len));
                frame
            }))
        }))
    }
}

#[async_trait]
impl HttpService for Transport {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        self.send(url_of(&request)?, request).await
    }
}

/// Gives `object_store` one client, whatever it asks for.
#[derive(Debug)]
pub(super) struct Connector(pub(super) HttpClient);

impl HttpConnector for Connector {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(self.0.clone())
    }
}

pub(super) fn url_of(request: &HttpRequest) -> Result<Url, HttpError> {
    let url = Url::parse(&request.uri().to_string());
    url.map_err(|error| HttpError::new(HttpErrorKind::Unknown, error))
}

/// Names the innermost cause, since the HTTP client's own words are only "builder error".
pub(super) fn cannot_start(error: &(dyn std::error::Error + 'static)) -> io::Error {
    let cause = causes(error).last().unwrap_or(error).to_string();
    let remedy = match cause.contains("No CA certificates") {
        true => "; install them, or name a file of them in SSL_CERT_FILE",
        false => "",
    };
    invalid(format!("the S3 client cannot start: {cause}{remedy}"))
}

fn extra_authorities(variables: Variables<'_>) -> io::Result<Vec<Certificate>> {
    let Some(path) = variables.text("AWS_CA_BUNDLE") else { return Ok(Vec::new()) };
    let unusable = |cause: String| invalid(format!("AWS_CA_BUNDLE names {path}, which {cause}"));
    let text = fs::read(&path).map_err(|error| unusable(format!("cannot be read: {error}")))?;
    let certificates = Certificate::from_pem_bundle(&text).ok().filter(|all| !all.is_empty());
    certificates.ok_or_else(|| unusable("is not a file of PEM certificates".into()))
}

fn pieces_of(mut bytes: Bytes) -> impl futures_util::Stream<Item = Result<Bytes, HttpError>> {
    stream::iter(std::iter::from_fn(move || {
        (!bytes.is_empty()).then(|| Ok(bytes.split_to(bytes.len().min(PIECE_BYTES))))
    }))
}

/// The kind matters only to the retries of `object_store`, which are off. The URL may hold a token.
fn failed(error: reqwest::Error) -> HttpError {
    HttpError::new(HttpErrorKind::Unknown, error.without_url())
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader, Read, Write};
    use std::net::TcpListener;
    use std::thread;

    use object_store::PutPayload;

    use super::*;

    #[test]
    fn an_upload_shows_progress_as_the_server_takes_it() {
        const BYTES: u64 = 64 << 20;
        let (listener, progress) = (TcpListener::bind("127.0.0.1:0").unwrap(), Progress::default());
        let url: Url = format!("http://{}", listener.local_addr().unwrap()).parse().unwrap();
        let watched = progress.clone();
        let server = thread::spawn(move || {
            let mut stream = BufReader::new(listener.accept().unwrap().0);
            (&mut stream).lines().find(|line| line.as_ref().unwrap().is_empty());
            let sent = [1 << 20, BYTES - (1 << 20)].map(|bytes| {
                io::copy(&mut (&mut stream).take(bytes), &mut io::sink()).unwrap();
                watched.sent()
            });
            stream.get_mut().write_all(b"HTTP/1.1 204 Done\r\n\r\n").unwrap();
            sent
        });
        crate::s3::install_crypto();
        let transport =
            Transport::new(&url, Variables(&|_| None), ClientBuilder::no_proxy).unwrap();
        let body = PutPayload::from(vec![0; BYTES as usize]).into();
        let request = http::Request::put("/").header("content-length", BYTES).body(body).unwrap();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(progress.scope(transport.send(url, request))).unwrap();
        let [early, last] = server.join().unwrap();
        assert!((1 << 20..BYTES).contains(&early) && last == BYTES, "{early}, {last}");
    }
}
