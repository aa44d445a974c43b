//! Says what a scan has received in place of a device, and what to try next.
//!
//! Only silence points to the wiring, and a flag that was given is never named.

use super::arguments::Arguments;
use super::heard::{Heard, HeardFrame, Sample};
use crate::driver::{Family, LinkKind, Verdict};
use crate::families::find_family;
use crate::model::printable;

const MAX_SHOWN_FRAMES: usize = 3;
const MAX_SHOWN_CHARACTERS: usize = 80;
const OTHER_PROTOCOL: &str = "`fieldbridge models` lists the devices that the bridge knows but cannot scan for";

pub struct Advice<'a> {
    pub arguments: &'a Arguments,
    pub link: LinkKind,
    pub heard: &'a Heard,
}

impl Advice<'_> {
    /// Says why the scan has found nothing.
    pub fn explain_failure(&self) -> String {
        let frames: Vec<_> = self.heard.frames().take(MAX_SHOWN_FRAMES).map(|it| self.explain_frame(it)).collect();
        if !frames.is_empty() {
            return frames.join(". Also, ");
        }
        if let Some(text) = &self.heard.text {
            let text = self.show_sample(text);
            return format!("readable text came{text}, but in no protocol that a scan knows. {OTHER_PROTOCOL}");
        }
        if let Some(stream) = &self.heard.stream {
            let stream = self.show_sample(stream);
            let advice = self.advice_on_settings(None);
            return format!(
                "something sends by itself{stream}, in no protocol that a scan knows. {OTHER_PROTOCOL}{advice}"
            );
        }
        if let Some(garbage) = &self.heard.garbage {
            let count = self.heard.garbage_count;
            let garbage = self.show_sample(garbage);
            let advice = self.advice_on_settings(None);
            return format!(
                "{count} bytes of garbage came{garbage}. Something is there, with other settings or another protocol{advice}"
            );
        }
        match self.family_without_addresses() {
            Some(family) => format!("`type: {}` has no address in that range, so none was asked", family.name),
            None => self.explain_silence(),
        }
    }

    /// A remark on each reply that has led to no device, for a scan that has found others.
    pub fn explain_other_replies(&self) -> Vec<String> {
        let is_worth_a_remark = |heard: &&HeardFrame| match heard.frame.verdict {
            Verdict::Absent(_) => false,
            // A probe has taken this one, and found that it shows no further device.
            Verdict::Sound => heard.asked.is_none() || heard.asked != heard.frame.sender,
            _ => true,
        };
        let frames = self.heard.frames().filter(is_worth_a_remark).take(MAX_SHOWN_FRAMES);
        frames.map(|heard| format!("Also, {}.", self.explain_frame(heard))).collect()
    }

    fn explain_silence(&self) -> String {
        let mut advice = self.advice_on_settings(self.advice_on_timeout());
        if self.arguments.family.is_some() && !self.arguments.looks_into_unit() {
            advice += ". The device may also be of another type";
        }
        if self.arguments.addresses.is_some() {
            advice += ". The device may also have an address that was not asked";
        }
        let wiring = "the device's power and the wiring";
        if self.heard.has_echo {
            format!("only our own echo came back, so the adapter works. Check {wiring} (swap A and B){advice}")
        } else if self.heard.has_hung_up {
            format!("the other end closed the connection without an answer, so it may speak another protocol{advice}")
        } else if self.heard.has_blank_input {
            format!("only line ends, 00 or FF came, as from an idle bus. Check {wiring} (swap A and B){advice}")
        } else if self.link == LinkKind::Serial {
            format!("there was only silence. Check {wiring} (swap RX and TX, or A and B){advice}")
        } else {
            format!("there was only silence{advice}. Behind a serial server, also check {wiring}")
        }
    }

    fn explain_frame(&self, heard: &HeardFrame) -> String {
        let HeardFrame { protocol, frame, asked, .. } = heard;
        let sender = frame.sender.as_deref().filter(|sender| !sender.is_empty());
        let mut origin = sender.map(|sender| format!(" from address {sender}")).unwrap_or_default();
        origin += &self.show_speed(heard.baud);
        let shown: String = frame.shown.chars().take(MAX_SHOWN_CHARACTERS).collect();
        let is_from_asked = asked.is_some() && (frame.sender.is_none() || frame.sender == *asked);
        match &frame.verdict {
            Verdict::Damaged(reason) => {
                let advice = self.advice_on_parity().map(|flag| format!(", or try {flag}")).unwrap_or_default();
                format!(
                    "a damaged {protocol} frame came{origin}, `{shown}`: {reason}. \
                    Check for noise, and for two devices with one address{advice}"
                )
            }
            Verdict::Absent(reason) => format!(
                "a {protocol} gateway answered in place of the device, with `{shown}`: {reason}. \
                Check that the device is on, its address, and the speed and parity behind the gateway"
            ),
            Verdict::Unscannable(advice) => format!("a sound {protocol} frame came{origin}, `{shown}`. {advice}"),
            Verdict::Unfit(reason) if is_from_asked => format!(
                "a sound {protocol} reply came{origin}, `{shown}`, but {reason}. \
                Configure the device by hand, and try it with `fieldbridge send`"
            ),
            Verdict::Sound if is_from_asked && sender.is_some() => format!(
                "a sound {protocol} reply came{origin}, `{shown}`, but it does not show that a device has that address. \
                Configure the device by hand, and try it with `fieldbridge send`"
            ),
            Verdict::Sound | Verdict::Unfit(_) => {
                if let Some(asked) = asked.as_ref().filter(|asked| !asked.is_empty() && sender.is_some()) {
                    origin += &format!(" while {asked} was asked");
                }
                format!("a sound {protocol} frame came{origin}, `{shown}`. {}", self.advice_on_unmatched(heard))
            }
        }
    }

    /// What to do about a sound frame that was not the reply to the request before it.
    fn advice_on_unmatched(&self, heard: &HeardFrame) -> String {
        let name = heard.family.name;
        let is_other_family = match self.chosen_family() {
            Some(chosen) => chosen.name != name,
            None => heard.family.is_scanned_alone && self.heard.has_protocol_besides(heard.family),
        };
        let is_unasked = |sender: &&str| self.heard.asked_addresses(heard.family).all(|asked| asked != *sender);
        let unasked_sender = heard.frame.sender.as_deref().filter(|sender| !sender.is_empty()).filter(is_unasked);
        match unasked_sender {
            _ if is_other_family && self.arguments.family.is_none() => format!("Try --type {name}"),
            _ if is_other_family => format!("That is a device of `type: {name}`, which this scan did not look for"),
            Some(sender) if self.arguments.addresses.is_none() && sender.parse::<u16>().is_ok() => {
                format!("Try --addresses {sender}")
            }
            Some(_) => "That address is not among those that this scan asks".into(),
            None => {
                let advice = self.advice_on_timeout().map(|flag| format!("; try {flag}")).unwrap_or_default();
                format!("It came late, or it is another master's reply, or a gateway has changed it{advice}")
            }
        }
    }

    fn chosen_family(&self) -> Option<&'static Family> {
        find_family(self.arguments.family.as_deref()?).ok()
    }

    /// The chosen family, if it has addresses and none of them is in the given range.
    fn family_without_addresses(&self) -> Option<&'static Family> {
        let family = self.chosen_family()?;
        let mut usual_probes = (family.sweeps)(None, self.link).into_iter().flat_map(|sweep| sweep.probes);
        let has_addresses = usual_probes.any(|probe| !probe.address().is_empty());
        (has_addresses && self.heard.asked_addresses(family).all(str::is_empty)).then_some(family)
    }

    /// Further sentences, on the line's settings and on `other_flag`.
    fn advice_on_settings(&self, other_flag: Option<&'static str>) -> String {
        let is_serial = self.link == LinkKind::Serial;
        let has_tried_all_speeds = self.arguments.bauds().len() > 1;
        let mut flags = Vec::new();
        flags.extend((is_serial && self.arguments.baud.is_none()).then_some("--baud auto"));
        flags.extend(self.advice_on_parity());
        flags.extend(other_flag);
        let fixed_parity = self.arguments.parity.as_ref().filter(|_| self.arguments.parities().len() == 1);
        let mut advice = match (self.arguments.baud.is_some() && !has_tried_all_speeds, fixed_parity) {
            _ if !is_serial => ". Check the port's number, and behind a serial server its speed and parity",
            (true, Some(_)) => ". Check the device's speed and parity",
            (true, None) => ". Check the device's speed",
            (false, Some(_)) => ". Check the device's parity",
            (false, None) => "",
        }
        .to_owned();
        match &flags[..] {
            [] => {}
            [flag] => advice += &format!(". Try {flag}"),
            [others @ .., last] => advice += &format!(". Try {} or {last}", others.join(", ")),
        }
        advice
    }

    fn advice_on_parity(&self) -> Option<&'static str> {
        (self.link == LinkKind::Serial && self.arguments.parity.is_none()).then_some("--parity auto")
    }

    fn advice_on_timeout(&self) -> Option<&'static str> {
        self.arguments.timeout.is_none().then_some("a longer --timeout")
    }

    fn show_speed(&self, baud: u32) -> String {
        if self.arguments.bauds().len() > 1 { format!(" at {baud} baud") } else { String::new() }
    }

    fn show_sample(&self, sample: &Sample) -> String {
        format!("{}, starting `{}`", self.show_speed(sample.baud), printable(&sample.bytes))
    }
}
