//! The one secret of a repository: an identity of age, in a file as `age-keygen` writes it.

use std::fs::File;
use std::io::{self, Cursor, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use age::secrecy::{ExposeSecret, SecretString};
use age::stream::StreamReader;
use age::{Identity, Recipient, pq, x25519};
use anyhow::Context;
use bytes::Bytes;

use crate::config::read_text;
use crate::state::pass_to_owner_of_parent;

/// The plaintext of an object, which is verified as it is read.
pub(super) type Plaintext = StreamReader<Cursor<Bytes>>;

/// The key with which backups are encrypted and read.
pub(crate) struct Key {
    secret: SecretString,
    identity: Box<dyn Identity>,
    recipient: Box<dyn Recipient>,
}

impl Key {
    fn post_quantum(identity: pq::Identity) -> Self {
        let (secret, recipient) = (identity.to_string(), Box::new(identity.to_public()));
        Self { secret, recipient, identity: Box::new(identity) }
    }

    /// The kind that releases of `age` before 1.3 can read.
    fn classic(identity: x25519::Identity) -> Self {
        let (secret, recipient) = (identity.to_string(), Box::new(identity.to_public()));
        Self { secret, recipient, identity: Box::new(identity) }
    }

    /// Writes a new key into a file that does not exist yet, and that only its owner can read.
    pub fn generate(path: &Path) -> io::Result<Self> {
        let key = Self::post_quantum(pq::Identity::generate());
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
        pass_to_owner_of_parent(path);
        let (fingerprint, secret) = (key.fingerprint(), key.secret.expose_secret());
        writeln!(file, "# The key {fingerprint} of ourdav's backups.\n{secret}")?;
        file.sync_all()?;
        File::open(std::path::absolute(path)?.with_file_name("."))?.sync_all().map(|()| key)
    }

    pub fn read(path: &Path) -> anyhow::Result<Self> {
        let text = read_text(path).context("the key of the backups is needed")?;
        let mut lines =
            text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
        let only = lines.next().filter(|_| lines.next().is_none());
        let parse = |line: &str| {
            line.parse().map(Self::post_quantum).or_else(|_| line.parse().map(Self::classic)).ok()
        };
        only.and_then(parse).with_context(|| {
            format!(
                "{} must hold one key that begins with AGE-SECRET-KEY; `ourdav backup key` makes one",
                path.display()
            )
        })
    }

    /// Tells keys apart. It is not the public key, with which anybody could forge a backup.
    pub fn fingerprint(&self) -> String {
        let secret = self.secret.expose_secret().as_bytes();
        let digest = blake3::derive_key("ourdav backup key fingerprint", secret);
        blake3::Hash::from(digest).to_hex()[..16].to_owned()
    }

    /// The plaintext begins with the object's `name`, so that no object can pass for another.
    pub(super) fn encrypt(&self, name: &str, parts: &[&[u8]]) -> io::Result<Vec<u8>> {
        let encryptor = age::Encryptor::with_recipients(std::iter::once(&*self.recipient));
        let length: usize = parts.iter().map(|part| part.len()).sum();
        let sealed = Vec::with_capacity(length + length / 1000 + 4096);
        let mut writer = encryptor.map_err(io::Error::other)?.wrap_output(sealed)?;
        writeln!(writer, "{name}")?;
        parts.iter().try_for_each(|part| writer.write_all(part))?;
        writer.finish()
    }

    /// None if its beginning is damaged, or it is another object or another key's.
    pub(super) fn decrypt(&self, name: &str, sealed: Bytes) -> Option<Plaintext> {
        let decryptor = age::Decryptor::new_buffered(Cursor::new(sealed)).ok()?;
        let mut plaintext = decryptor.decrypt(std::iter::once(&*self.identity)).ok()?;
        let mut line = vec![0; name.len() + 1];
        plaintext.read_exact(&mut line).ok()?;
        (line.strip_suffix(b"\n") == Some(name.as_bytes())).then_some(plaintext)
    }

    pub(super) fn decrypt_whole(&self, name: &str, sealed: Bytes) -> Option<Vec<u8>> {
        let mut content = Vec::new();
        self.decrypt(name, sealed)?.read_to_end(&mut content).ok().map(|_| content)
    }
}
