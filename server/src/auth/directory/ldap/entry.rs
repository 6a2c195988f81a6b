//! What a person's LDAP entry says.

use anyhow::Context;
use ldap3::SearchEntry;

use crate::config::LdapConfig;

/// When the password was last changed: in OpenLDAP with ppolicy, Active Directory, and FreeIPA.
const PASSWORD_TIMES: [&str; 3] = ["pwdChangedTime", "pwdLastSet", "krbLastPwdChange"];

/// Whether an attribute's value means that the entry is disabled.
type Disables = fn(&str) -> bool;

/// How OpenLDAP with ppolicy, Active Directory and 389 Directory Server mark a disabled entry. A
/// lockout after wrong passwords does not count, or a guesser could end anybody's sessions.
const DISABLING: [(&str, Disables); 3] = [
    ("pwdAccountLockedTime", |time| time == "000001010000Z"),
    ("userAccountControl", |flags| flags.parse::<i64>().is_ok_and(|flags| flags & 2 != 0)),
    ("nsAccountLock", |value| value.eq_ignore_ascii_case("true")),
];

/// The entry of a person who is not disabled.
pub(super) struct Entry {
    pub dn: String,
    /// What survives a rename and is never used again. It may be binary, so it is kept as a filter
    /// spells it.
    pub id: String,
    /// As the directory spells it, whatever was typed.
    pub name: String,
    /// Differs after a change of the password, if the directory tells.
    pub password_mark: String,
}

/// The attributes to ask for.
pub(super) fn attributes(config: &LdapConfig) -> Vec<&str> {
    let mut all = vec![config.name_attribute.as_str(), config.id_attribute.as_str()];
    all.extend(PASSWORD_TIMES);
    all.extend(DISABLING.map(|(attribute, _)| attribute));
    all
}

/// The first value in sorted order, since a directory may give several in any.
fn value_of<'a>(entry: &'a SearchEntry, attribute: &str) -> Option<&'a [u8]> {
    let texts = entry.attrs.iter().filter(|(name, _)| name.eq_ignore_ascii_case(attribute));
    let binary = entry.bin_attrs.iter().filter(|(name, _)| name.eq_ignore_ascii_case(attribute));
    let texts = texts.flat_map(|(_, values)| values).map(String::as_bytes);
    texts.chain(binary.flat_map(|(_, values)| values).map(Vec::as_slice)).min()
}

fn as_in_a_filter(value: &[u8]) -> String {
    let spell = |&byte: &u8| match byte.is_ascii_alphanumeric() || byte == b'-' {
        true => char::from(byte).to_string(),
        false => format!("\\{byte:02x}"),
    };
    value.iter().map(spell).collect()
}

impl Entry {
    /// None if it is disabled.
    pub fn of(found: SearchEntry, config: &LdapConfig) -> anyhow::Result<Option<Self>> {
        let text = |attribute: &str| value_of(&found, attribute).map(String::from_utf8_lossy);
        if DISABLING.iter().any(|(name, disables)| text(name).is_some_and(|it| disables(&it))) {
            return Ok(None);
        }
        let needed = |attribute: &str, key: &str| {
            value_of(&found, attribute)
                .with_context(|| format!("{:?} shows no {attribute}; set {key}", found.dn))
        };
        Ok(Some(Self {
            dn: found.dn.clone(),
            id: as_in_a_filter(needed(&config.id_attribute, "id_attribute")?),
            name: String::from_utf8_lossy(needed(&config.name_attribute, "name_attribute")?).into(),
            password_mark: PASSWORD_TIMES.into_iter().filter_map(text).collect(),
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_binary_id_stays_one_value_of_a_filter() {
        let id = as_in_a_filter(b"a-1*)(\\\0\xff");
        assert_eq!(id, r"a-1\2a\29\28\5c\00\ff");
        assert!(ldap3::parse_filter(format!("(objectGUID={id})")).is_ok());
    }
}
