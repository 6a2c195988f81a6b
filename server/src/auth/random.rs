//! Secrets and passwords that nobody can guess.

/// Bytes from the operating system's generator, fit for secrets.
pub(crate) fn bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the operating system has a random number generator");
    bytes
}

/// Groups of five characters that are hard to mistake, each character worth five bits.
pub(crate) fn password(groups: usize) -> String {
    const ALPHABET: &[u8; 32] = b"abcdefghijkmnpqrstuvwxyz23456789";
    let group = |_| {
        bytes::<5>()
            .map(|byte| char::from(ALPHABET[usize::from(byte % 32)]))
            .iter()
            .collect::<String>()
    };
    (0..groups).map(group).collect::<Vec<_>>().join("-")
}
