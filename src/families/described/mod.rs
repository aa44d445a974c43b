//! The `custom` family, whose devices speak a protocol that a YAML file describes.
//!
//! `format` reads and checks that description, `codec` converts between frames and fields, `run` is the driver, and
//! `player` simulates the device.

mod codec;
mod format;
mod player;
mod run;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use format::built_in::BUILT_IN;
pub use format::description::Description;
pub use format::examples::is_expected_state;
pub use format::reading::Reading;
pub use format::source::{Example, PointSource, Source};
pub use player::{Player, PlayerAction};

use crate::driver::description::Text;
use crate::driver::{
    DeviceTraits, Driver, Family, FramePrivacy, Framing, LinkKind, PollLoad, Profile, Pseudonyms, Setup,
};
use crate::model::entity::EntitiesBlock;
use crate::model::{ConfigError, OptionsByPoint, Row, Secret, format_hex, quoted};
use codec::pattern::{KnownFields, Pattern, Token};
use format::redaction;
use format::reply::Reply;
use run::{driver, schedule};

pub static FAMILY: Family = Family {
    name: "custom",
    aliases: &[],
    title: "Custom device",
    manufacturer: None,
    default_tcp_port: None,
    assumptions: &[],
    schema: Settings::json_schema,
    // These devices cannot be scanned for, because a request that is harmless to one may start another.
    sweeps: |_, _| Vec::new(),
    is_scanned_alone: true,
    model_for_raw_frames: None,
};

/// The length that is assumed for a field without a width, when the load on a line is estimated.
const TYPICAL_FIELD_LENGTH: usize = 5;
/// The limit on the length of an address or a password.
const MAX_SETTING_LENGTH: usize = 100;

/// The settings of a custom device.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct Settings {
    /// A name from `fieldbridge models`, or the path of a description file, relative to the configuration's folder.
    model: String,
    /// The text that replaces `{address}` in the description.
    address: Option<Text>,
    /// The text that replaces `{password}` in the description.
    password: Option<Secret>,
    /// This is empty until [`Self::with_description`] is called.
    #[serde(skip)]
    description: Arc<Description>,
}

impl Settings {
    /// The name or the path of the description.
    pub fn model(&self) -> &str {
        &self.model
    }

    /// Completes the settings with the description that `model` names.
    pub fn with_description(self, description: Arc<Description>) -> Self {
        Self { description, ..self }
    }

    fn known(&self) -> KnownFields<'_> {
        let address = self.address.as_ref().map(Text::as_str).or(self.description.address.as_deref());
        KnownFields {
            address: address.unwrap_or_default(),
            is_any_address: false,
            password: self.password.as_ref().map(Secret::expose),
            case: self.description.replies.case,
        }
    }

    /// Whether any of the description's frames has `{address}`.
    fn has_address(&self) -> bool {
        self.description.setting_tokens.iter().any(|token| matches!(token, Token::Address(_)))
    }

    /// Checks the `address` or the `password`. `is_used` says whether the description has its placeholder.
    fn check_placeholder_value(&self, key: &str, value: Option<&str>, is_used: bool) -> Result<(), ConfigError> {
        let end = &self.description.requests.end;
        let would_end_frame = |text: &str| text.contains(char::is_control) || text.bytes().any(|byte| end == &[byte]);
        let message = match value {
            None if is_used => format!("the description uses `{{{key}}}`; give the device its `{key}`"),
            Some(text) if text.len() > MAX_SETTING_LENGTH || would_end_frame(text) => {
                format!("it must be up to {MAX_SETTING_LENGTH} characters, without the end of a frame")
            }
            _ => return Ok(()),
        };
        Err(ConfigError::at(key, message))
    }

    /// Estimates the number of bytes in the request and the reply of a read.
    fn exchange_length(&self, read: usize) -> usize {
        let known = self.known();
        let Description { reads, requests, replies, .. } = &*self.description;
        let read = &reads[read];
        let reply_tokens = read.reply.variants[0].shape.patterns.iter().flat_map(Pattern::tokens);
        let tokens = read.ask.tokens().iter().chain(reply_tokens);
        let text_length: usize = tokens.map(|token| token.width(&known, false).unwrap_or(TYPICAL_FIELD_LENGTH)).sum();
        let [request_overhead, reply_overhead] =
            [requests, replies].map(|envelope| envelope.wrap(&[], &known).map_or(0, |frame| frame.len()));
        text_length + request_overhead + reply_overhead
    }
}

impl Profile for Settings {
    fn validate(&self, _link_kind: LinkKind) -> Result<(), ConfigError> {
        let known = self.known();
        let address = Some(known.address).filter(|address| !address.is_empty());
        self.check_placeholder_value("address", address, self.has_address())?;
        let has_password = self.description.setting_tokens.contains(&Token::Password);
        self.check_placeholder_value("password", known.password, has_password)?;
        let mut address_tokens =
            self.description.setting_tokens.iter().filter(|token| matches!(token, Token::Address(_)));
        if address_tokens.any(|token| token.fixed_text(&known, false).is_none()) {
            let message = format!("{} does not fit its place in the description's frames", quoted(known.address));
            return Err(ConfigError::at("address", message));
        }
        Ok(())
    }

    fn catalog(&self) -> Arc<[Row]> {
        self.description.catalog()
    }

    fn default_options(&self) -> OptionsByPoint {
        self.description.default_options()
    }

    fn default_entities(&self) -> Option<&EntitiesBlock> {
        Some(&self.description.header.entities)
    }

    fn driver(&self, setup: Setup) -> Box<dyn Driver> {
        Box::new(driver::Device::new(Arc::new(self.clone()), setup))
    }

    fn framing(&self) -> Framing {
        self.description.framing()
    }

    fn address(&self) -> Option<String> {
        self.has_address().then(|| self.known().address.to_owned())
    }

    fn traits(&self) -> DeviceTraits {
        self.description.header.traits()
    }

    fn output_address(&self, point: &str) -> Option<String> {
        let spec = self.description.specs.iter().find(|spec| spec.point.name == point)?;
        // The request that switches the output on identifies it. The password is left out of that request.
        let frame = spec.write_request(&true.into(), None, &KnownFields { password: Some(""), ..self.known() }).ok()?;
        Some(format_hex(&frame))
    }

    fn poll_loads(&self, setup: &Setup) -> Vec<PollLoad> {
        let reads = schedule::intervals(&self.description, setup).into_iter();
        reads.map(|(read, every)| PollLoad { every, bytes: self.exchange_length(read), exchanges: 1 }).collect()
    }

    fn reports_changes_of(&self, input: &str) -> bool {
        let mut reported = self.description.reports.iter().flat_map(Reply::points);
        reported.any(|point| self.description.specs[point].point.name == input)
    }

    fn hide_secrets(&self, frame: &[u8]) -> Vec<u8> {
        redaction::hide_password(&self.description, frame, &self.known())
    }

    fn is_unsolicited(&self, frame: &[u8]) -> bool {
        let known = self.known();
        let description = &self.description;
        let frame = &*description.replies.without_dropped(frame);
        let frame = frame.strip_suffix(&description.replies.end[..]).unwrap_or(frame);
        let Ok(Some(range)) = description.replies.locate_text(frame, &known) else { return false };
        let text = &frame[range];
        let is_report = description.match_reports(text, &known).is_ok();
        let is_ignored = description.ignore.iter().any(|pattern| pattern.matches(text, &known));
        let matches = |reply: &Reply| reply.is_distinctive() && reply.read(text, &description.specs, &known).is_ok();
        (is_report || is_ignored) && !description.reads.iter().any(|read| matches(&read.reply))
    }

    fn show(&self, frame: &[u8]) -> String {
        self.description.replies.case.show(&self.hide_secrets(frame))
    }

    fn privacy(&self) -> FramePrivacy {
        redaction::privacy(&self.description)
    }

    fn pseudonymise(&self, frame: &[u8], pseudonyms: &Pseudonyms) -> Vec<u8> {
        redaction::replace_tags(&self.description, frame, &self.known(), pseudonyms).unwrap_or_else(|| frame.to_vec())
    }
}
