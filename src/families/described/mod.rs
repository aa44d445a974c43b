//! Devices that a YAML file describes.

mod codec;
mod format;
mod player;
mod run;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use memchr::memmem;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use crate::driver::description::{Pace, parse_bytes};
pub use format::built_in::BUILT_IN;
pub use format::description::Description;
pub use format::examples::is_expected_state;
pub use format::reply::Reading;
pub use format::source::{Example, PointSource, Source};
pub use player::{Act, Player};

use crate::driver::description::Text;
use crate::driver::{Driver, Family, Framing, Polling, Profile, Setup, StandIns, Traits, Via, stand_ins};
use crate::model::{ConfigError, Kind, OptionsByPoint, Row, Secret, in_hex, parse_hex, quoted};
use codec::pattern::{Case, Known, Token};
use run::{driver, schedule};

pub static FAMILY: Family = Family {
    name: "custom",
    aliases: &[],
    title: "Custom device",
    manufacturer: None,
    usual_tcp_port: None,
    assumptions: &[],
    schema: Settings::json_schema,
    // What is harmless to one device may start another.
    sweeps: |_, _| Vec::new(),
    is_scanned_alone: true,
};

/// For a reply whose length is not known.
const USUAL_FIELD: usize = 5;

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct Settings {
    /// A name from `fieldbridge models`, or the path of a description from the configuration's folder.
    model: String,
    /// What `{address}` stands for in the description, as text.
    address: Option<Text>,
    /// What `{password}` stands for in the description.
    password: Option<Secret>,
    #[serde(skip)]
    description: Arc<Description>,
}

impl Settings {
    pub fn model(&self) -> &str {
        &self.model
    }

    /// Completes the settings with the description that `model` names.
    pub fn with_description(self, description: Arc<Description>) -> Self {
        Self { description, ..self }
    }

    fn known(&self) -> Known<'_> {
        let address = self.address.as_ref().map(|address| &address.0).or(self.description.address.as_ref());
        let password = self.password.as_ref().map(Secret::expose);
        Known {
            address: address.map_or("", String::as_str),
            is_any_address: false,
            password,
            case: self.description.replies.case,
        }
    }

    /// A report with a stand-in for each tag, if it has any.
    fn with_other_tags(&self, frame: &[u8], stand_ins: &StandIns) -> Option<Vec<u8>> {
        let (known, Description { replies, specs, .. }) = (self.known(), &*self.description);
        let frame = &*replies.without_dropped(frame);
        let original = &frame[replies.open(frame.strip_suffix(&replies.end[..])?, &known).ok()??];
        let mut text = original.to_vec();
        for report in self.description.as_reports(original, &known).ok()? {
            let shape = &report.variant.shape;
            for item in shape.locate(original, &known).ok()? {
                let tags = specs.iter().filter(|spec| spec.point.kind == Kind::Tag);
                for (tag, _) in tags.filter_map(|spec| shape.field(&item, &spec.field)) {
                    let other = match known.case {
                        Case::Binary => parse_hex(&stand_ins.code(&in_hex(tag).replace(' ', "")))?,
                        _ => stand_ins::edit_as_text(tag, |tag| stand_ins.code(tag)),
                    };
                    let start = memmem::find(&text, tag)?;
                    text.splice(start..start + tag.len(), other);
                }
            }
        }
        replies.wrap(&text, &known).filter(|_| text != original)
    }

    fn has_address(&self) -> bool {
        self.description.tokens().any(|token| matches!(token, Token::Address(_)))
    }
}

/// A device may repeat a password in another case.
fn masked(bytes: &[u8], password: &str) -> Vec<u8> {
    let mut masked = Vec::new();
    let mut done = 0;
    for start in memmem::find_iter(&bytes.to_ascii_lowercase(), &password.to_ascii_lowercase()) {
        masked.extend(&bytes[done..start]);
        masked.extend(Secret::MASK.as_bytes());
        done = start + password.len();
    }
    masked.extend(&bytes[done..]);
    masked
}

impl Profile for Settings {
    fn validate(&self, _via: Via) -> Result<(), ConfigError> {
        let known = self.known();
        let end = &self.description.requests.end;
        let has_password = self.description.tokens().any(|token| *token == Token::Password);
        let values = [
            ("address", self.has_address(), Some(known.address).filter(|it| !it.is_empty())),
            ("password", has_password, known.password),
        ];
        for (key, is_used, value) in values {
            let breaks_frame = |text: &str| text.contains(char::is_control) || text.bytes().any(|byte| end == &[byte]);
            match value {
                None if is_used => {
                    return Err(ConfigError::at(
                        key,
                        format!("the description uses `{{{key}}}`; give the device its `{key}`"),
                    ));
                }
                Some(text) if text.len() > 100 || breaks_frame(text) => {
                    return Err(ConfigError::at(key, "it must be up to 100 characters, without the end of a frame"));
                }
                _ => {}
            }
        }
        if self
            .description
            .tokens()
            .any(|token| matches!(token, Token::Address(_)) && token.text(&known, false).is_none())
        {
            return Err(ConfigError::at(
                "address",
                format!("{} does not fit its place in the description's frames", quoted(known.address)),
            ));
        }
        Ok(())
    }

    fn catalog(&self) -> Arc<[Row]> {
        self.description.catalog()
    }

    fn default_options(&self) -> OptionsByPoint {
        self.description.default_options()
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

    fn traits(&self) -> Traits {
        self.description.header.traits()
    }

    fn output_address(&self, point: &str) -> Option<String> {
        let spec = self.description.specs.iter().find(|spec| spec.point.name == point)?;
        // The frame that switches it on stands for its place.
        let frame = spec.request(&true.into(), None, &Known { password: Some(""), ..self.known() }).ok()?;
        Some(in_hex(&frame))
    }

    fn polling(&self, setup: &Setup) -> Vec<Polling> {
        let known = self.known();
        let description = &self.description;
        let polling = |(read, every): (usize, Duration)| {
            let read = &description.reads[read];
            let tokens =
                read.ask.tokens().iter().chain(read.reply.variants[0].shape.patterns.iter().flat_map(|it| it.tokens()));
            let text: usize = tokens.map(|token| token.width(&known, false).unwrap_or(USUAL_FIELD)).sum();
            let around = [&description.requests, &description.replies]
                .map(|it| it.wrap(&[], &known).map_or(0, |frame| frame.len()));
            Polling { every, bytes: text + around.iter().sum::<usize>(), exchanges: 1 }
        };
        schedule::intervals(description, setup).into_iter().map(polling).collect()
    }

    fn reports(&self, input: &str) -> bool {
        let mut reported = self.description.reports.iter().flat_map(|report| report.points());
        reported.any(|point| self.description.specs[point].point.name == input)
    }

    fn hide_secrets(&self, frame: &[u8]) -> Vec<u8> {
        let known = self.known();
        let Some(password) = known.password.filter(|password| !password.is_empty()) else { return frame.to_vec() };
        let hide = |bytes: &[u8]| masked(bytes, password);
        let hidden = hide(frame);
        let requests = &self.description.requests;
        // A request's checksum would tell something of its password, so it is made anew.
        let whole = frame.strip_suffix(&requests.end[..]).filter(|_| hidden != frame);
        let text = whole.and_then(|whole| Some(&whole[requests.open(whole, &known).ok()??]));
        text.and_then(|text| requests.wrap(&hide(text), &known)).unwrap_or(hidden)
    }

    fn is_unasked(&self, frame: &[u8]) -> bool {
        let known = self.known();
        let description = &self.description;
        let frame = &*description.replies.without_dropped(frame);
        let frame = frame.strip_suffix(&description.replies.end[..]).unwrap_or(frame);
        let Ok(Some(place)) = description.replies.open(frame, &known) else { return false };
        let text = &frame[place];
        let is_reply =
            |reply: &format::reply::Reply| reply.is_telling() && reply.read(text, &description.specs, &known).is_ok();
        (description.as_reports(text, &known).is_ok() || description.ignore.iter().any(|it| it.matches(text, &known)))
            && !description.reads.iter().any(|read| is_reply(&read.reply))
    }

    fn show(&self, frame: &[u8]) -> String {
        self.description.replies.case.show(&self.hide_secrets(frame))
    }

    fn disguise(&self, frame: &[u8], stand_ins: &StandIns) -> Vec<u8> {
        self.with_other_tags(frame, stand_ins).unwrap_or_else(|| frame.to_vec())
    }
}
