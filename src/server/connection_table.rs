//! The open connections, by client. When there is no room for another, the client that holds the
//! most gives one up, so that nobody can keep the others out.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::activity::Activity;
use crate::config::Config;
use crate::request::{client_network, is_within};

/// How many connections are looked at for an idle one, when the newcomer has no claim to a busy
/// one. It bounds what a flood of attempts costs.
const QUICK_LOOK: usize = 64;
const WARN_EVERY: Duration = Duration::from_secs(10);

pub struct ConnectionTable {
    capacity: usize,
    open: Mutex<Open>,
}

#[derive(Default)]
struct Open {
    clients: HashMap<Client, Held, foldhash::fast::RandomState>,
    count: usize,
    last_number: u64,
    warned_at: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Client {
    network: IpAddr,
    /// A trusted proxy carries many people's requests, so it is no hoarder.
    is_proxy: bool,
}

#[derive(Default)]
struct Held {
    /// The oldest first.
    connections: BTreeMap<u64, Arc<Activity>>,
    streams: Arc<AtomicUsize>,
}

/// A connection's place in the table, which is free again when this is dropped.
pub struct Slot {
    table: Arc<ConnectionTable>,
    client: Client,
    number: u64,
    pub activity: Arc<Activity>,
    /// The HTTP/2 streams of all this client's connections. `None` for a trusted proxy.
    pub streams: Option<Arc<AtomicUsize>>,
}

pub enum NoRoom {
    /// The client has `limits.connections_per_client`.
    ForClient,
    AtAll,
}

impl ConnectionTable {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, open: Mutex::default() }
    }

    pub fn enter(self: &Arc<Self>, peer: IpAddr, config: &Config) -> Result<Slot, NoRoom> {
        let is_proxy = is_within(peer, &config.trusted_proxies);
        let client =
            Client { network: if is_proxy { peer } else { client_network(peer) }, is_proxy };
        let mut open = self.open.lock();
        let own = open.clients.get(&client).map_or(0, |held| held.connections.len());
        if !is_proxy && config.limits.connections_per_client.is_some_and(|limit| own >= limit) {
            open.warn("a client has `limits.connections_per_client`, so its new connections are turned away", client);
            return Err(NoRoom::ForClient);
        }
        let mut evicted = None;
        if open.count >= self.capacity {
            let Some((owner, number)) = open.choose_to_close(client, own) else {
                open.warn(
                    "`max_connections` is reached, so new connections are turned away",
                    client,
                );
                return Err(NoRoom::AtAll);
            };
            open.warn("`max_connections` is reached, so connections of the client with the most are closed", owner);
            evicted = open.remove(owner, number);
        }

        open.count += 1;
        open.last_number += 1;
        let (number, activity) = (open.last_number, Arc::<Activity>::default());

        let held = open.clients.entry(client).or_default();
        held.connections.insert(number, activity.clone());
        let streams = (!is_proxy).then(|| held.streams.clone());
        // Closing a connection can drop its slot, which takes the lock.
        drop(open);
        if let Some(evicted) = evicted {
            evicted.close();
        }
        Ok(Slot { table: self.clone(), client, number, activity, streams })
    }

    /// `tick` is the time since the last call.
    pub fn close_expired(&self, tick: Duration, idle_limit: Duration) {
        for (client, activity) in self.all() {
            if let Some(cause) = activity.tick(tick, idle_limit) {
                tracing::debug!(client = %client.network, cause, "a connection was closed");
                activity.close();
            }
        }
    }

    /// Tells each connection to close after its current request.
    pub fn wind_down(&self) {
        self.all().iter().for_each(|(_, activity)| activity.wind_down());
    }

    fn all(&self) -> Vec<(Client, Arc<Activity>)> {
        let open = self.open.lock();
        let by_client = open.clients.iter().map(|(client, held)| {
            held.connections.values().map(|activity| (*client, activity.clone()))
        });
        by_client.flatten().collect()
    }
}

impl Open {
    /// An idle connection goes first. Next goes the largest client's oldest, if that evens the
    /// shares or the newcomer is a proxy, and otherwise one that is still sending a request's head.
    fn choose_to_close(&self, newcomer: Client, own: usize) -> Option<(Client, u64)> {
        let largest = |is_proxy| {
            self.clients
                .iter()
                .filter(|(client, _)| client.is_proxy == is_proxy)
                .max_by_key(|(_, held)| held.connections.len())
        };
        let among = |(client, held): (&Client, &Held), count, fits: fn(&Activity) -> bool| {
            let found = held.connections.iter().take(count).find(|(_, activity)| fits(activity));
            found.map(|(number, _)| (*client, *number))
        };
        match largest(false) {
            Some((client, held)) if newcomer.is_proxy || held.connections.len() > own + 1 => {
                among((client, held), usize::MAX, Activity::is_idle)
                    .or_else(|| Some((*client, *held.connections.keys().next()?)))
            }
            direct => {
                let others = self.clients.iter().take(QUICK_LOOK);
                // A request may be on its way on an idle connection, so nobody loses one to a
                // client that has as many.
                let must_give_way = |(client, held): &(&Client, &Held)| {
                    newcomer.is_proxy || **client == newcomer || held.connections.len() > own
                };
                let candidates =
                    direct.into_iter().chain(largest(true)).chain(others).filter(must_give_way);
                [Activity::is_idle, Activity::is_in_head].into_iter().find_map(|fits| {
                    candidates.clone().find_map(|held| among(held, QUICK_LOOK, fits))
                })
            }
        }
    }

    fn remove(&mut self, client: Client, number: u64) -> Option<Arc<Activity>> {
        let held = self.clients.get_mut(&client)?;
        let activity = held.connections.remove(&number)?;
        if held.connections.is_empty() {
            self.clients.remove(&client);
        }
        self.count -= 1;
        Some(activity)
    }

    fn warn(&mut self, message: &str, client: Client) {
        if self.warned_at.is_none_or(|at| at.elapsed() > WARN_EVERY) {
            tracing::warn!(client = %client.network, "{message}");
            self.warned_at = Some(Instant::now());
        }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.table.open.lock().remove(self.client, self.number);
    }
}
