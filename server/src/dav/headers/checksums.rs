//! `Content-MD5` (RFC 1864) and ownCloud's `OC-Checksum`.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use sha2::digest::DynDigest;

use crate::dav::DavRequest;
use crate::http::{HttpError, HttpResult};

/// A checksum that is being computed.
enum Hasher {
    Digest(Box<dyn DynDigest + Send>),
    Adler(adler2::Adler32),
}

/// The checksums that a request announces: each with its header, its hasher, and its value in
/// lower-case hexadecimal.
pub(crate) struct Checksums(Vec<(&'static str, Hasher, String)>);

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn parse_owncloud(text: &str) -> Option<(&'static str, Hasher, String)> {
    let (algorithm, value) = text.split_once(':')?;
    let hasher = match algorithm.to_ascii_uppercase().as_str() {
        "MD5" => Hasher::Digest(Box::new(md5::Md5::default())),
        "SHA1" => Hasher::Digest(Box::new(sha1::Sha1::default())),
        "SHA256" => Hasher::Digest(Box::new(sha2::Sha256::default())),
        "ADLER32" => Hasher::Adler(adler2::Adler32::new()),
        _ => return None,
    };
    Some(("OC-Checksum", hasher, format!("{:0>8}", value.to_ascii_lowercase())))
}

impl Checksums {
    /// `OC-Checksum` is that of the whole file, so one piece cannot be held against it.
    pub fn read(request: &DavRequest, is_whole_file: bool) -> HttpResult<Self> {
        let all =
            |text: &str| text.split_whitespace().map(parse_owncloud).collect::<Option<Vec<_>>>();
        let owncloud = request.parsed(
            "OC-Checksum",
            "MD5:, SHA1:, SHA256: or ADLER32: and a hexadecimal value",
            all,
        )?;
        let mut checksums = owncloud.filter(|_| is_whole_file).unwrap_or_default();
        let md5 = request.parsed("Content-MD5", "16 bytes in Base64", |text| {
            BASE64_STANDARD.decode(text).ok().filter(|bytes| bytes.len() == 16)
        })?;
        checksums.extend(md5.map(|bytes| {
            ("Content-MD5", Hasher::Digest(Box::new(md5::Md5::default())), hex(&bytes))
        }));
        match checksums.len() {
            0..=5 => Ok(Self(checksums)),
            _ => {
                Err(HttpError::bad_request("OC-Checksum has at most one value for each algorithm"))
            }
        }
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.0.iter_mut().for_each(|(_, hasher, _)| match hasher {
            Hasher::Digest(digest) => digest.update(bytes),
            Hasher::Adler(adler) => adler.write_slice(bytes),
        });
    }

    pub fn verify(self) -> HttpResult<()> {
        self.0.into_iter().try_for_each(|(header, hasher, announced)| {
            let found = match hasher {
                Hasher::Digest(digest) => hex(&digest.finalize()),
                Hasher::Adler(adler) => hex(&adler.checksum().to_be_bytes()),
            };
            match found == announced {
                true => Ok(()),
                false => Err(HttpError::bad_request(format!(
                    "the body does not match its {header}: it has {found}"
                ))),
            }
        })
    }
}
