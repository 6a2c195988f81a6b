//! Passwords as they are kept, and checking one against them.

use std::sync::Arc;

use argon2::Argon2;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};
use base64::Engine;
use constant_time_eq::constant_time_eq;
use md5::{Digest, Md5};
use vfs_core::fold_name;

/// A hash in the notation of `crypt` or htpasswd.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct PasswordHash(Arc<str>);

/// For a password that the configuration gives in the clear, which hashing slowly would not protect.
const FAST: &str = "{BLAKE3}";

impl TryFrom<String> for PasswordHash {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let fields = text.split('$').count();
        let is_whole = match text.split_inclusive(['$', '}']).take(2).collect::<String>().as_str() {
            "$2a$" | "$2b$" | "$2y$" => text.parse::<bcrypt::HashParts>().is_ok(),
            "$apr1$" | "$1$" => fields == 4,
            "$5$" | "$6$" => matches!(fields, 4 | 5),
            "$argon2id$" | "$argon2i$" => fields == 6,
            _ => text.starts_with("{SHA}") && text.len() == 33,
        };
        is_whole
            .then(|| Self(text.into()))
            .ok_or("not a whole argon2, bcrypt, apr1, SHA or SHA-crypt hash")
    }
}

impl PasswordHash {
    /// Blocks for tens of milliseconds.
    pub fn argon2id(password: &str) -> anyhow::Result<Self> {
        let hash = Argon2::default()
            .hash_password(fold_name(password).as_bytes())
            .map_err(|error| anyhow::anyhow!("{error}"))?;
        Ok(Self(hash.to_string().into()))
    }

    pub fn fast(password: &str) -> Self {
        Self(format!("{FAST}{}", blake3::hash(fold_name(password).as_bytes())).into())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Blocks. Another program may have hashed the password's Latin-1 bytes, so those are tried too.
    pub fn matches(&self, password: &str) -> bool {
        let (latin1, _, is_lossy) = encoding_rs::WINDOWS_1252.encode(password);
        self.matches_bytes(password.as_bytes())
            || (!password.is_ascii() && !is_lossy && self.matches_bytes(&latin1))
    }

    fn matches_bytes(&self, password: &[u8]) -> bool {
        let equals = |computed: String| constant_time_eq(computed.as_bytes(), self.0.as_bytes());
        match self.0.split('$').collect::<Vec<_>>()[..] {
            [_, "2a" | "2b" | "2y", ..] => bcrypt::verify(password, &self.0).unwrap_or(false),
            [_, "5" | "6", ..] => {
                sha_crypt::ShaCrypt::default().verify_password(password, self.as_str()).is_ok()
            }
            [_, scheme @ ("apr1" | "1"), salt, _] => equals(md5_crypt(scheme, salt, password)),
            [_, _, ..] => Argon2::default().verify_password(password, self.as_str()).is_ok(),
            _ if self.0.starts_with(FAST) => equals(format!("{FAST}{}", blake3::hash(password))),
            _ => equals(format!(
                "{{SHA}}{}",
                base64::prelude::BASE64_STANDARD.encode(sha1::Sha1::digest(password))
            )),
        }
    }
}

/// FreeBSD's MD5 crypt, which Apache uses under the name `apr1`. No maintained crate has that form.
fn md5_crypt(scheme: &str, salt: &str, password: &[u8]) -> String {
    let alternate = Md5::digest([password, salt.as_bytes(), password].concat());
    let mut first = [password, format!("${scheme}${salt}").as_bytes()].concat();
    first.extend(alternate.iter().cycle().take(password.len()));
    let bits = std::iter::successors(Some(password.len()), |length| Some(length >> 1))
        .take_while(|&rest| rest > 0);
    first.extend(bits.map(|rest| if rest & 1 == 1 { 0 } else { password[0] }));
    let digest = (0..1000).fold(Md5::digest(first), |digest, round| {
        let (outer, inner) =
            if round % 2 == 1 { (password, &digest[..]) } else { (&digest[..], password) };
        let salt = if round % 3 == 0 { &[][..] } else { salt.as_bytes() };
        Md5::digest([outer, salt, if round % 7 == 0 { &[] } else { password }, inner].concat())
    });
    const DIGITS: &[u8; 64] = b"./0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";
    let mut text = format!("${scheme}${salt}$");
    for group in [&[0, 6, 12][..], &[1, 7, 13], &[2, 8, 14], &[3, 9, 15], &[4, 10, 5], &[11]] {
        let value = group.iter().fold(0, |value, &at| value << 8 | usize::from(digest[at]));
        text.extend((0..=group.len()).map(|digit| char::from(DIGITS[value >> (6 * digit) & 63])));
    }
    text
}
