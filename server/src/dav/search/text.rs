//! Compares text as people do, without regard to case and accents.

use unicode_normalization::UnicodeNormalization;

/// The spelling under which "Hôtel", "HOTEL" and "hotel" are equal, and by which names are sorted.
pub(crate) fn plain(text: &str) -> String {
    if text.is_ascii() {
        return text.to_ascii_lowercase();
    }
    let mut plain = String::with_capacity(text.len());
    let letters = text.nfkd().flat_map(char::to_lowercase).filter(|&c| !is_accent(c));
    // Composed again, or a Hangul syllable or a kana would match the start of another.
    for letter in letters.nfc() {
        match respelled(letter) {
            Some(letters) => plain.push_str(letters),
            None => plain.push(letter),
        }
    }
    plain
}

/// The marks that people leave out: those of Latin, Greek and Cyrillic, and the vowel points of
/// Hebrew and Arabic. In other scripts, a mark makes another letter.
fn is_accent(c: char) -> bool {
    matches!(c, '\u{300}'..='\u{36f}' | '\u{5b0}'..='\u{5bd}' | '\u{5c1}'..='\u{5c2}' | '\u{64b}'..='\u{652}')
}

/// How people type the letters that Unicode does not decompose.
fn respelled(letter: char) -> Option<&'static str> {
    Some(match letter {
        'ß' => "ss",
        'æ' => "ae",
        'œ' => "oe",
        'ø' => "o",
        'ł' => "l",
        'đ' | 'ð' => "d",
        'þ' => "th",
        'ħ' => "h",
        'ı' => "i",
        'ς' => "σ",
        '’' => "'",
        _ => return None,
    })
}

/// One step of a [`Pattern`].
#[derive(Clone, Copy, PartialEq, Eq)]
enum Token {
    Letter(char),
    AnyLetter,
    AnyText,
}

/// A pattern of `DAV:like`: `%` stands for any text, `_` for one character, and `\` escapes.
pub(crate) struct Pattern(Vec<Token>);

impl Pattern {
    /// None if a backslash escapes nothing. `spell` is applied to all but the wildcards.
    pub fn parse(pattern: &str, spell: impl Fn(&str) -> String) -> Option<Self> {
        let (mut tokens, mut literal, mut rest) = (Vec::new(), String::new(), pattern.chars());
        loop {
            let wildcard = match rest.next() {
                Some('%') => Some(Token::AnyText),
                Some('_') => Some(Token::AnyLetter),
                Some('\\') => {
                    literal.push(rest.next().filter(|c| "%_\\".contains(*c))?);
                    continue;
                }
                Some(letter) => {
                    literal.push(letter);
                    continue;
                }
                None => None,
            };
            tokens.extend(spell(&std::mem::take(&mut literal)).chars().map(Token::Letter));
            match wildcard {
                Some(wildcard) => tokens.push(wildcard),
                None => return Some(Self(tokens)),
            }
        }
    }

    /// Only the latest `%` is ever tried again, so the time is at most the product of the lengths.
    pub fn matches(&self, text: &str) -> bool {
        let (mut at, mut rest, mut retry) = (0, text.chars(), None);
        loop {
            let token = self.0.get(at).copied();
            at += 1;
            if token == Some(Token::AnyText) {
                retry = Some((at, rest.clone()));
                continue;
            }
            match (token, rest.next()) {
                (None, None) => return true,
                (Some(Token::AnyLetter), Some(_)) => {}
                (Some(Token::Letter(wanted)), Some(letter)) if wanted == letter => {}
                _ => {
                    let Some((after_wildcard, from)) = &mut retry else { return false };
                    if from.next().is_none() {
                        return false;
                    }
                    (at, rest) = (*after_wildcard, from.clone());
                }
            }
        }
    }
}
