//! `s3://` buckets, against stand-ins for S3 and for the issuers of credentials, on loopback.

mod credentials;
mod deletion;
mod mock;
mod patience;
mod protection;
