//! Erases all that a bridge has left on the broker.

use std::collections::BTreeSet;

use super::previous_info::PreviousInfo;
use super::search::Search;
use crate::model::quoted;
use crate::mqtt::self_check::DiscoveryOwner;
use crate::mqtt::watcher::Watcher;
use crate::mqtt::{Settings, Topics};

/// Gives the topics that were erased, or with `dry_run` those that would be.
pub async fn forget(settings: &Settings, topics: &Topics, dry_run: bool) -> Result<BTreeSet<String>, String> {
    let mut watcher = Watcher::connect(settings).await?;
    watcher.allow_large_message(topics.bridge_info());
    let own = watcher.stored([topics.bridge_info(), topics.bridge_state()]).await?;
    let info = own.get(&topics.bridge_info());
    let mut erased = BTreeSet::new();
    // A broker may drop part of a large answer, so it is asked again until it has nothing more.
    loop {
        let left = find_leftovers(&mut watcher, topics, info.map(|payload| PreviousInfo::parse(payload))).await?;
        if let Some(topic) = left.first().filter(|_| left.is_subset(&erased)) {
            return Err(refused(topic));
        }
        erased.extend(left.clone());
        if left.is_empty() || dry_run {
            break;
        }
        watcher.erase(left).await?;
    }
    watcher.check_all_was_read()?;
    let is_incomplete = info.map_or(!own.is_empty(), |payload| PreviousInfo::parse(payload).is_incomplete());
    if is_incomplete && watcher.stored([topics.point("+", "info"), topics.point("+", "state")]).await?.is_empty() {
        return Err(
            "the broker gives a wildcard nothing stored, and `bridge/info` does not list all of that bridge's \
                    topics, so some may be left; erase them with the broker's own tools"
                .into(),
        );
    }
    // These go last, so that a run that is cut short can be repeated.
    if !dry_run {
        watcher.erase(own.keys().cloned()).await?;
        watcher.stored(own.keys().cloned()).await?.keys().try_for_each(|topic| Err(refused(topic)))?;
        watcher.check_all_was_read()?;
    }
    watcher.close().await;
    erased.extend(own.into_keys());
    Ok(erased)
}

fn refused(topic: &str) -> String {
    format!("the broker still holds {}; check this user's rights in its ACL", quoted(topic))
}

/// The topics that the broker holds of the bridge, but for its state and info.
async fn find_leftovers(
    watcher: &mut Watcher,
    topics: &Topics,
    previous: Option<PreviousInfo>,
) -> Result<BTreeSet<String>, String> {
    let mut leftovers = Search::new(topics, previous.as_ref()).run(watcher).await?;
    watcher.read_retained(topics.command_filters(), |topic, payload| leftovers.note(topics, topic, payload)).await?;
    if let Some(previous) = previous {
        let announced = watcher.stored([topics.own_discovery_under(previous.prefix())]).await?;
        if announced.values().all(|payload| !matches!(DiscoveryOwner::of(payload, topics), DiscoveryOwner::Other(_))) {
            leftovers.set_listed_prefix(previous.prefix());
        }
        leftovers.add_listed(previous.devices);
    }
    // Not all of these need exist, and each broker answers to an exact topic.
    let suspects = leftovers.devices().into_iter().flat_map(|device| leftovers.sweep_removed_device(&device, topics));
    let suspects: Vec<_> = suspects.map(|erasure| erasure.topic).collect();
    let mut left = BTreeSet::new();
    watcher.read_retained(suspects, |topic, _| _ = left.insert(topic.to_owned())).await?;
    Ok(left)
}
