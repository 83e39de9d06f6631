//! The store in Redis. Every operation touches one key, which is all that Cluster allows.

use async_trait::async_trait;
use redis::{Cmd, cmd};

use super::redis_connection::RedisConnection;
use super::{Expiring, Store, StoreError};
use crate::config::RedisConfig;

/// `+` marks a value, so that an empty one differs from none.
const SWAP: &str = "
local old = redis.call('GET', KEYS[1])
if (old and '+' .. old or '') ~= ARGV[1] then return 0 end
if ARGV[2] then redis.call('SET', KEYS[1], ARGV[2], 'PX', ARGV[3]) else redis.call('DEL', KEYS[1]) end
return 1";

/// A set is sorted by expiry, and itself expires with its last member.
const DROP_EXPIRED: &str = "
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now)";
const ADD_MEMBER: &str = "
redis.call('ZADD', KEYS[1], now + ARGV[2], ARGV[1])
redis.call('PEXPIREAT', KEYS[1], redis.call('ZRANGE', KEYS[1], -1, -1, 'WITHSCORES')[2])
return 1";
const MEMBERS: &str = "
return redis.call('ZRANGE', KEYS[1], 0, -1)";

pub struct Redis(RedisConnection);

impl Redis {
    pub fn new(config: RedisConfig) -> Self {
        Self(RedisConnection::new(config))
    }
}

fn named(key: &str) -> String {
    format!("doorward:{key}")
}

fn script(parts: &[&str], key: &str) -> Cmd {
    let mut command = cmd("EVAL");
    command.arg(parts.concat()).arg(1).arg(named(key));
    command
}

fn millis(ttl: std::time::Duration) -> u64 {
    (ttl.as_millis() as u64).max(1)
}

#[async_trait]
impl Store for Redis {
    async fn get(&self, key: &str) -> Result<Option<String>, StoreError> {
        self.0.ask(cmd("GET").arg(named(key))).await
    }

    async fn swap(
        &self,
        key: &str,
        expected: Option<&str>,
        new: Option<Expiring<'_>>,
    ) -> Result<bool, StoreError> {
        let expected = expected.map_or(String::new(), |value| format!("+{value}"));
        self.0
            .ask(
                script(&[SWAP], key)
                    .arg(expected)
                    .arg(new.map(|(value, ttl)| (value, millis(ttl)))),
            )
            .await
    }

    async fn add_member(&self, set: &str, (member, ttl): Expiring<'_>) -> Result<(), StoreError> {
        self.0.ask(script(&[DROP_EXPIRED, ADD_MEMBER], set).arg(member).arg(millis(ttl))).await
    }

    async fn remove_member(&self, set: &str, member: &str) -> Result<(), StoreError> {
        self.0.ask(cmd("ZREM").arg(named(set)).arg(member)).await
    }

    async fn members(&self, set: &str) -> Result<Vec<String>, StoreError> {
        self.0.ask(&script(&[DROP_EXPIRED, MEMBERS], set)).await
    }
}
