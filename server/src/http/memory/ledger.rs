//! Who holds how much of the budget, and the rule for a fair share.
//!
//! A share is measured against what is still free (a dynamic threshold, as in network switches). So
//! it needs no count of clients, and however many there are, each leaves some for the next.

use std::hash::Hash;
use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;

/// One user or one address may hold this many times what is left free: three quarters, if alone.
const GROUP_FACTOR: usize = 3;
/// Memory that only makes things faster is given while a client is this far below its share.
const SPARE_FACTOR: usize = 8;
/// What a client may hold however much the others at its address do.
const ASSURED_BYTES: usize = 4 << 20;
/// In a small budget, that is at most this fraction.
const ASSURED_FRACTION: usize = 16;

/// The account that memory is charged to.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Owner {
    User(Arc<str>),
    /// All callers without a login, and the guests of share links.
    Visitors,
    /// All connections, for what they buffer before anyone knows who is calling.
    Connections,
    /// All HTTP/2 requests that share their connection with another, for their heads.
    Streams,
}

/// One owner at one address.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Client {
    pub owner: Owner,
    /// An IPv4 address or an IPv6 /64.
    pub network: Option<IpAddr>,
}

/// How badly memory is wanted.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Need {
    Required,
    /// Uploads can stall for long, so they leave an eighth of a share for listings and downloads.
    Upload,
    /// For a long head. Anyone can send one, so it gets only half of a share.
    Head,
    /// The caller can do without it, more slowly.
    Spare,
}

/// Bytes by holder. One who holds nothing has no entry.
struct Holdings<K>(HashMap<K, usize>);

impl<K: Clone + Eq + Hash> Holdings<K> {
    fn new() -> Self {
        Self(HashMap::default())
    }

    fn of(&self, holder: &K) -> usize {
        self.0.get(holder).copied().unwrap_or(0)
    }

    fn add(&mut self, holder: &K, bytes: usize) {
        *self.0.entry(holder.clone()).or_default() += bytes;
    }

    fn subtract(&mut self, holder: &K, bytes: usize) {
        match self.0.get_mut(holder) {
            Some(held) if *held > bytes => *held -= bytes,
            _ => drop(self.0.remove(holder)),
        }
    }
}

/// The accounts of a budget.
pub(super) struct Ledger {
    free: usize,
    assured: usize,
    clients: Holdings<Client>,
    owners: Holdings<Owner>,
    networks: Holdings<Option<IpAddr>>,
}

impl Ledger {
    pub fn new(free: usize) -> Self {
        let assured = ASSURED_BYTES.min(free / ASSURED_FRACTION);
        Self {
            free,
            assured,
            clients: Holdings::new(),
            owners: Holdings::new(),
            networks: Holdings::new(),
        }
    }

    pub fn free(&self) -> usize {
        self.free
    }

    pub fn held_by(&self, client: &Client) -> usize {
        self.clients.of(client)
    }

    /// Charges `bytes` to `client`, if that stays within its share.
    pub fn take(&mut self, client: &Client, bytes: usize, need: Need) -> bool {
        let Some(left) = self.free.checked_sub(bytes) else { return false };
        let of_owner = self.owners.of(&client.owner);
        let of_group = match self.held_by(client) + bytes <= self.assured {
            true => of_owner,
            false => of_owner.max(self.networks.of(&client.network)),
        };
        let is_within = |share: usize| {
            self.held_by(client) + bytes <= share
                && of_group + bytes <= share.saturating_mul(GROUP_FACTOR)
        };
        let is_allowed = match need {
            // Others behind the same address must not shut a user out.
            Need::Required | Need::Upload
                if of_owner == 0 && matches!(client.owner, Owner::User(_)) =>
            {
                true
            }
            Need::Required => is_within(left),
            Need::Upload => is_within(left - left / 8),
            Need::Head => is_within(left / 2),
            Need::Spare => is_within(left / SPARE_FACTOR),
        };
        if is_allowed {
            self.free = left;
            self.clients.add(client, bytes);
            self.owners.add(&client.owner, bytes);
            self.networks.add(&client.network, bytes);
        }
        is_allowed
    }

    pub fn give_back(&mut self, client: &Client, bytes: usize) {
        self.free += bytes;
        self.clients.subtract(client, bytes);
        self.owners.subtract(&client.owner, bytes);
        self.networks.subtract(&client.network, bytes);
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    pub fn user(name: &str, host: u8) -> Client {
        Client { owner: Owner::User(name.into()), network: Some([10, 0, 0, host].into()) }
    }

    fn take_all(ledger: &mut Ledger, client: &Client, need: Need) -> usize {
        (0..).take_while(|_| ledger.take(client, 1, need)).count()
    }

    #[test]
    fn a_client_gets_half_of_what_the_others_leave() {
        let mut ledger = Ledger::new(800);
        let clients = [user("ann", 1), user("bob", 2), user("cy", 3)];
        let taken = clients.each_ref().map(|client| take_all(&mut ledger, client, Need::Required));
        assert_eq!(taken, [400, 200, 100]);
        clients.iter().zip(taken).for_each(|(client, bytes)| ledger.give_back(client, bytes));
        assert_eq!(ledger.free(), 800);
        assert!(ledger.clients.0.is_empty() && ledger.owners.0.is_empty());
        assert!(ledger.networks.0.is_empty());
    }

    #[test]
    fn many_addresses_give_one_owner_no_more_than_three_quarters() {
        for owner in [Owner::User("ann".into()), Owner::Visitors, Owner::Connections] {
            let mut ledger = Ledger::new(800);
            for host in 0..100 {
                let client = Client { owner: owner.clone(), ..user("", host) };
                take_all(&mut ledger, &client, Need::Required);
            }
            assert_eq!(ledger.free(), 200);
        }
    }

    #[test]
    fn at_a_full_address_each_further_owner_gets_a_little() {
        let mut ledger = Ledger::new(800);
        let taken = ["ann", "bob", "cy", "di"]
            .map(|name| take_all(&mut ledger, &user(name, 1), Need::Required));
        assert_eq!(taken, [400, 200, 50, 50]);
        let guest = Client { owner: Owner::Visitors, ..user("", 1) };
        assert_eq!(take_all(&mut ledger, &guest, Need::Required), 50);
    }

    #[test]
    fn uploads_leave_room_for_their_users_listings() {
        let (mut ledger, ann) = (Ledger::new(900), user("ann", 1));
        assert_eq!(take_all(&mut ledger, &ann, Need::Upload), 420);
        assert_eq!(take_all(&mut ledger, &ann, Need::Required), 30);
    }

    #[test]
    fn unfinished_heads_leave_room_for_streams() {
        let mut ledger = Ledger::new(800);
        let at = |owner, host| Client { owner, ..user("", host) };
        for host in 0..100 {
            take_all(&mut ledger, &at(Owner::Connections, host), Need::Head);
        }
        assert_eq!(ledger.free(), 320);
        assert_eq!(take_all(&mut ledger, &at(Owner::Streams, 0), Need::Required), 160);
    }

    #[test]
    fn spare_memory_leaves_most_of_a_share() {
        let (mut ledger, ann) = (Ledger::new(900), user("ann", 1));
        assert_eq!(take_all(&mut ledger, &ann, Need::Spare), 100);
        assert_eq!(take_all(&mut ledger, &ann, Need::Required), 350);
    }
}
