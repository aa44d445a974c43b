//! Reads one device's block, as far as that is possible without looking at other devices.

use std::borrow::Cow;
use std::sync::Arc;

use super::catalogs::CatalogCache;
use super::common_keys::CommonKeys;
use super::descriptions::{self, DescriptionCache};
use super::ports;
use super::site_limits::SiteLimit;
use crate::behaviour::Behaviours;
use crate::bridge::OWN_ID;
use crate::config::common_mistakes;
use crate::config::points::behaviours::{self, DevicePoints, SelectedPoint};
use crate::config::points::{self, shutters};
use crate::config::warnings::Warnings;
use crate::config::yaml::reader::{KnownKeys, Reader};
use crate::driver::{Family, LinkKind, Profile};
use crate::families;
use crate::line::Port;
use crate::model::{Catalog, ConfigError, OptionsByPoint, format_list, is_valid_name};

/// The limit on the length of a device's id.
pub const MAX_ID_LENGTH: usize = 64;

/// A device whose own keys are valid. Its line's settings, its behaviours and its rules are not known yet.
pub struct Draft<'a> {
    pub id: &'a str,
    /// The device's block in its file, at which errors and warnings are placed.
    pub block: Reader<'a>,
    pub common: CommonKeys,
    pub port: Port,
    pub family: &'static Family,
    pub profile: Arc<dyn Profile>,
    /// The profile's address and the name of its framing, which are compared with those of each device on the line.
    pub address: Option<String>,
    pub framing: Cow<'static, str>,
    pub catalog: Catalog,
    pub options: Arc<OptionsByPoint>,
    selected: Vec<SelectedPoint>,
}

/// What the devices that have been read so far share with the next one.
pub struct Shared<'a> {
    parse_cache: points::ParseCache<'a>,
    descriptions: DescriptionCache,
    catalogs: CatalogCache,
    described_points: SiteLimit,
    pattern_matches: SiteLimit,
    points_with_behaviour: SiteLimit,
}

impl Default for Shared<'_> {
    fn default() -> Self {
        Self {
            parse_cache: points::ParseCache::default(),
            descriptions: DescriptionCache::default(),
            catalogs: CatalogCache::default(),
            described_points: SiteLimit::DESCRIBED_POINTS,
            pattern_matches: SiteLimit::PATTERN_MATCHES,
            points_with_behaviour: SiteLimit::POINTS_WITH_BEHAVIOUR,
        }
    }
}

impl<'a> Draft<'a> {
    pub fn read(
        id: &'a str,
        block: Reader<'a>,
        shared: &mut Shared<'a>,
        warnings: &mut Warnings,
    ) -> Result<Self, ConfigError> {
        check_id(id).map_err(|message| block.error(message))?;
        common_mistakes::expect_block(&block, &format!("`{id}: {{type: …, port: …}}`"))?;
        let family = read_family(&block)?;
        let known = KnownKeys::default();
        let common = block.sharing(&known).read::<CommonKeys>();
        let family_settings = block.locate_error(families::read_settings(family, block.sharing(&known)));
        let known = known.to_vec();
        block.expect_keys(|_| false, &known)?;
        let common = common?;
        let family_settings = family_settings?;

        let port = ports::read(&block.child("port"), family.default_tcp_port, warnings)?;
        let link_kind = port.link_kind();
        let model = block.child("model");
        let description = descriptions::named_by(&family_settings, &model);
        let profile = shared.descriptions.complete(family_settings, link_kind, &model, warnings)?;
        common_mistakes::warn_of_empty_secrets(&block, warnings);
        if common.baud.is_some() && link_kind != LinkKind::Serial && profile.traits().is_networked {
            let warning =
                "it has no effect on a device's own network port; behind a serial server, set `interface` too";
            warnings.add(&block.child("baud"), warning);
        }
        block.locate_error(common.validate(link_kind))?;
        block.locate_error(profile.validate(link_kind))?;
        if link_kind == LinkKind::DialIn && profile.dial_in_identity().is_none() && common.from.is_none() {
            return Err(block.child("port").error(unknown_caller_message(known.contains(&"serial"))));
        }

        let is_described = description.is_some();
        let (catalog, defaults) = shared.catalogs.get(&*profile, description);
        if is_described {
            shared.described_points.add(catalog.row_count(), &model)?;
        }
        let points_block = block.child("points");
        let mut options = points::read(&points_block, &catalog, defaults, &mut shared.parse_cache, warnings)?;
        if is_described {
            shared.pattern_matches.add(options.patterns().count() * catalog.row_count(), &points_block)?;
        }
        profile.add_implied_options(&mut options);
        shutters::reserve_second_outputs(&points_block, &mut options, &catalog)?;
        let selected = behaviours::select(&options, &catalog);
        shared.points_with_behaviour.add(selected.len(), &points_block)?;
        let address = profile.address();
        let framing = profile.framing().name;
        let options = Arc::new(options);
        Ok(Self { id, block, common, port, family, profile, address, framing, catalog, options, selected })
    }

    pub fn points(&self) -> DevicePoints<'_> {
        let block = self.block.child("points");
        DevicePoints { block, table: &self.options, catalog: &self.catalog, selected: &self.selected }
    }

    /// The settings of the device's behaviours, without the point that other devices' rules may add.
    pub fn behaviours(&self, warnings: &mut Warnings) -> Result<Behaviours, ConfigError> {
        let points = self.points();
        let mut behaviours = points.behaviours(self.common.raw == Some(true), warnings)?;
        behaviours.gates.extend(self.profile.built_in_gate(&self.options));
        behaviours.rewrites = points.rewrites(&*self.profile, warnings);
        points.add_alarms(&mut behaviours, warnings)?;
        Ok(behaviours)
    }

    /// The name by which the device is recognised when it dials in, if it does and has one.
    pub fn caller_name(&self) -> Option<String> {
        let caller = self.profile.dial_in_identity()?;
        (self.port.link_kind() == LinkKind::DialIn).then_some(caller.name)
    }
}

fn check_id(id: &str) -> Result<(), String> {
    if !is_valid_name(id) || id.len() > MAX_ID_LENGTH || id == OWN_ID {
        return Err(format!(
            "a device's id is up to {MAX_ID_LENGTH} of A-Z a-z 0-9 _ - and is not `{OWN_ID}`; put any other text in `name`"
        ));
    }
    Ok(())
}

fn read_family(block: &Reader) -> Result<&'static Family, ConfigError> {
    let name = block.child("type");
    if name.is_null() {
        // Without the family its keys are not known, so only a key that was meant to be `type` can be reported.
        let is_unrelated =
            |key: &str| key != "platform" && strsim::damerau_levenshtein(&key.to_lowercase(), "type") > 1;
        block.expect_keys(is_unrelated, &["type"])?;
        let types = format_list(families::FAMILIES.iter().map(|family| family.name));
        return Err(block.error(format!("`type` is missing; add one of {types}")));
    }
    families::find_family(&name.read::<String>()?).map_err(|message| name.error(message))
}

/// The error for a `listen://` port that anybody could connect to.
fn unknown_caller_message(family_has_serial_key: bool) -> String {
    let mut message =
        "the bridge must know who may dial in; add `from:` with the serial server's IP address".to_owned();
    if family_has_serial_key {
        message += " or a module's `serial:` (any value will do at first: the log names each unknown caller)";
    }
    message
}
