//! What a provider says about a person.

use openidconnect::AdditionalClaims;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

/// For how long a sign-in is new. It allows for a page of consent, and for a clock that is behind.
const NEW_SIGN_IN_SECONDS: i64 = 300;

/// Claims by name. The configuration chooses among them, so they have no fixed types.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Claims {
    #[serde(flatten)]
    all: Map<String, Value>,
}

impl AdditionalClaims for Claims {}

impl Claims {
    /// Adds those of an ID token or of the userinfo endpoint, which have been verified.
    pub fn add(&mut self, verified: impl Serialize) -> serde_json::Result<()> {
        let more: Map<String, Value> = serde_json::from_value(serde_json::to_value(verified)?)?;
        self.all.extend(more.into_iter().filter(|(_, value)| !value.is_null()));
        Ok(())
    }

    /// The claim of this name, or else the one at this path, like `realm_access.roles`.
    pub fn get(&self, name: &str) -> Option<&Value> {
        let mut path = name.split('.');
        let nested = || {
            let outermost = self.all.get(path.next()?)?;
            path.try_fold(outermost, |value, key| value.get(key))
        };
        self.all.get(name).or_else(nested)
    }

    /// Anybody can claim an address, so that counts only once the provider has verified it.
    pub fn name(&self, claim: &str) -> Option<String> {
        let is_proved = claim != "email" || self.get("email_verified") == Some(&Value::Bool(true));
        self.get(claim)?.as_str().filter(|_| is_proved).map(String::from)
    }

    /// Whether the person has proved who they are just now, and was not merely remembered.
    pub fn tell_of_new_sign_in(&self) -> bool {
        let earliest = jiff::Timestamp::now().as_second() - NEW_SIGN_IN_SECONDS;
        self.get("auth_time").and_then(Value::as_i64).is_some_and(|time| time >= earliest)
    }

    /// Providers give a list, a single name, or an object with a key for each.
    pub fn groups(&self, claim: &str) -> Vec<String> {
        match self.get(claim) {
            Some(Value::Array(all)) => {
                all.iter().filter_map(Value::as_str).map(String::from).collect()
            }
            Some(Value::String(one)) => vec![one.clone()],
            Some(Value::Object(all)) => all.keys().cloned().collect(),
            _ => Vec::new(),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn groups_come_in_several_shapes_and_an_address_must_be_verified() {
        let mut claims = Claims::default();
        let given = json!({
            "list": ["a", 1], "https://example.org/one": "a", "realm": {"roles": {"a": {}}},
            "email": "ann@example.org",
        });
        claims.add(given).unwrap();
        for claim in ["list", "https://example.org/one", "realm.roles"] {
            assert_eq!(claims.groups(claim), ["a"], "{claim}");
        }
        assert!(claims.groups("realm.absent").is_empty() && claims.name("email").is_none());
        claims.add(json!({"email_verified": true})).unwrap();
        assert_eq!(claims.name("email").unwrap(), "ann@example.org");
    }
}
