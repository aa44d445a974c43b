//! A description that has been checked, and is ready to be used.

use std::sync::Arc;
use std::time::Duration;

use super::common::check_count;
use super::common::{check_name, check_timeout};
use super::reply::{MOST_PATTERNS, Place, Replies, Reply, patterns};
use super::source::{Line, Pace, PointSource, ShapeSource, Source, Texts};
use super::spec::Spec;
use super::text::Text;
use crate::driver::Framing;
use crate::families::described::codec::envelope::Envelope;
use crate::families::described::codec::pattern::{Known, Names, Pattern, Token};
use crate::model::{ConfigError, Kind, OptionsByPoint, PointOptions, Row, Slots, Span};

const MOST_POINTS: usize = 500;

/// A point as its file has it, and its default options.
pub type SourcePoint = (String, PointSource, PointOptions);

#[derive(Debug, PartialEq)]
pub struct Read {
    pub ask: Pattern,
    pub reply: Reply,
    pub pace: Option<Pace>,
    pub timeout: Option<Duration>,
}

#[derive(Debug, PartialEq)]
pub struct Handshake {
    pub ask: Option<Pattern>,
    pub reply: Option<Pattern>,
}

#[derive(Debug, Default, PartialEq)]
pub struct Description {
    pub model: Option<String>,
    pub manufacturer: Option<String>,
    pub tried: Option<String>,
    pub line: Line,
    pub poll: Option<Span>,
    pub timeout: Option<Span>,
    pub address: Option<String>,
    pub requests: Envelope,
    pub replies: Envelope,
    pub connect: Vec<Handshake>,
    pub refused: Vec<Pattern>,
    pub reads: Vec<Read>,
    pub reports: Vec<Reply>,
    pub ignore: Vec<Pattern>,
    pub stale: Option<Duration>,
    pub specs: Vec<Spec>,
    /// For each of `specs`.
    pub options: Vec<Arc<PointOptions>>,
}

fn request(text: &str, key: &str) -> Result<Pattern, ConfigError> {
    Pattern::parse_template(text, &Names::NONE).map_err(|why| ConfigError::at(key, why))
}

fn spec((name, source, options): &SourcePoint) -> Result<Spec, ConfigError> {
    check_name(name)?;
    let mut spec = Spec::new(name, source).map_err(|error| error.within(&format!("points.{name}")))?;
    // Its description says what is a setting. A site's `entity_category` only moves an entity.
    spec.point.category = options.entity_category.unwrap_or(spec.point.category);
    Ok(spec)
}

fn reads(source: &Source, points: &[SourcePoint], replies: &Replies) -> Result<Vec<Read>, ConfigError> {
    check_count(source.reads.len(), MOST_PATTERNS, "reads")?;
    let mut reads = Vec::new();
    for (index, read) in source.reads.iter().enumerate() {
        let block = format!("reads.{index}");
        let place =
            Place { key: &format!("{block}.reply"), owner: None, is_report: false, unknown: (&read.unknown, &block) };
        check_timeout(read.timeout, &format!("{block}.timeout"))?;
        reads.push(Read {
            ask: request(&read.ask.0, &format!("{block}.ask"))?,
            reply: replies.parse(read.reply.all(), place)?,
            pace: read.poll,
            timeout: read.timeout.map(|timeout| timeout.0),
        });
    }
    for (index, ((name, point, _), spec)) in points.iter().zip(replies.specs).enumerate() {
        let block = format!("points.{name}");
        let ask = match (&point.read, &point.reply) {
            (Some(_), _) if !spec.point.kind.has_state() => {
                return Err(ConfigError::at(
                    block + ".read",
                    format!("a {} has no state; remove it", spec.point.kind.name()),
                ));
            }
            (Some(ask), _) => request(&ask.0, &format!("{block}.read"))?,
            (None, Some(_)) => return Err(ConfigError::at(block + ".reply", "it needs its request in `read`")),
            (None, None) => continue,
        };
        let bare = [ShapeSource::Whole(Text("{}".into()))];
        let place = Place {
            key: &format!("{block}.reply"),
            owner: Some(index),
            is_report: false,
            unknown: (&point.unknown, &block),
        };
        let reply = replies.parse(point.reply.as_ref().map_or(&bare, |reply| reply.all()), place)?;
        let timeout = point.timeout.filter(|_| point.write.is_none()).map(|timeout| timeout.0);
        reads.push(Read { ask, reply, pace: point.poll, timeout });
    }
    Ok(reads)
}

fn reports(source: &Source, points: &[SourcePoint], replies: &Replies) -> Result<Vec<Reply>, ConfigError> {
    check_count(source.reports.all().len(), MOST_PATTERNS, "reports")?;
    let parse = |shape: &ShapeSource, key: String, owner| {
        replies.parse(
            std::slice::from_ref(shape),
            Place { key: &key, owner, is_report: true, unknown: (&Texts::default(), "") },
        )
    };
    let listed =
        source.reports.all().iter().enumerate().map(|(index, shape)| parse(shape, format!("reports.{index}"), None));
    let own = points.iter().enumerate().filter_map(|(index, (name, point, _))| {
        Some(parse(&ShapeSource::Whole(point.report.clone()?), format!("points.{name}.report"), Some(index)))
    });
    listed.chain(own).collect()
}

fn handshakes(source: &Source) -> Result<Vec<Handshake>, ConfigError> {
    check_count(source.connect.len(), 16, "connect")?;
    let mut steps = Vec::new();
    for (index, step) in source.connect.iter().enumerate() {
        let ask = step.ask.as_ref().map(|ask| request(&ask.0, &format!("connect.{index}.ask"))).transpose()?;
        let reply = step.reply.as_ref().map(|reply| Pattern::parse_matching(&reply.0, &Names::NONE)).transpose();
        let reply = reply.map_err(|why| ConfigError::at(format!("connect.{index}.reply"), why))?;
        if ask.is_none() && reply.is_none() {
            return Err(ConfigError::at(format!("connect.{index}"), "it needs an `ask`, a `reply` or both"));
        }
        steps.push(Handshake { ask, reply });
    }
    Ok(steps)
}

fn has_bytes<'a>(mut patterns: impl Iterator<Item = &'a Pattern>) -> bool {
    let is_binary = |token: &Token| match token {
        Token::Field { form, .. } | Token::Skip(form) | Token::Address(form) => form.is_raw(),
        Token::Literal { bytes, .. } => bytes.iter().any(|byte| matches!(byte, b'\r' | b'\n' | 0x00 | 0xff)),
        Token::Password | Token::Tail => false,
    };
    patterns.any(|pattern| pattern.tokens().iter().any(is_binary))
}

impl Description {
    /// It leaves any hex in them as text.
    pub fn new(source: &mut Source, points: &mut [SourcePoint]) -> Result<Self, ConfigError> {
        if source.hex {
            source.translate_hex()?;
            points.iter_mut().try_for_each(|(name, point, _)| point.translate_hex(name))?;
        }
        if points.is_empty() {
            return Err(ConfigError::at("points", "list at least one, like `level: {type: sensor, read: LEVEL?}`"));
        }
        check_count(points.len(), MOST_POINTS, "points")?;
        check_count(source.unknown.iter().count(), 16, "unknown")?;
        check_timeout(source.timeout, "timeout")?;
        let checksum = source.checksum.as_ref();
        checksum.map_or(Ok(()), |checksum| checksum.validate()).map_err(|error| error.within("checksum"))?;
        let specs: Vec<_> = points.iter().map(spec).collect::<Result<_, _>>()?;
        let replies = Replies::new(&specs, &source.unknown);
        let mut description = Self {
            model: source.model.clone().map(|model| model.0),
            manufacturer: source.manufacturer.clone(),
            tried: source.tried.clone(),
            line: source.line.clone(),
            poll: source.poll,
            timeout: source.timeout,
            address: source.address.clone().map(|address| address.0),
            requests: Envelope::of_requests(&source.send, checksum, source.hex)
                .map_err(|error| error.within("send"))?,
            replies: Envelope::of_replies(&source.receive, checksum, source.hex)
                .map_err(|error| error.within("receive"))?,
            connect: handshakes(source)?,
            refused: patterns(&source.refused, "refused")?,
            reads: reads(source, points, &replies)?,
            reports: reports(source, points, &replies)?,
            ignore: patterns(&source.ignore, "ignore")?,
            stale: source.stale.map(|stale| stale.0),
            options: points.iter().map(|(.., options)| Arc::new(options.clone())).collect(),
            specs,
        };
        description.replies.is_binary |= has_bytes(description.received());
        let has_items = description.value_replies().any(Reply::has_items);
        description.replies.is_telegram |= has_items;
        description.requests.is_binary |= has_bytes(description.sent());
        description.find_sources()?;
        description.check_whole()?;
        Ok(description)
    }

    /// A point that no frame gives is assumed, if it can be written.
    fn find_sources(&mut self) -> Result<(), ConfigError> {
        let given: Vec<_> = self.value_replies().flat_map(Reply::points).collect();
        for (_, spec) in self
            .specs
            .iter_mut()
            .enumerate()
            .filter(|(index, spec)| spec.point.kind != Kind::Button && !given.contains(index))
        {
            if spec.write.is_none() || spec.field != spec.point.name && spec.parts.is_none() {
                let why = format!(
                    "nothing gives its value; add `read`, or put `{{{}}}` into a reply or a report",
                    spec.field
                );
                return Err(ConfigError::at(format!("points.{}", spec.point.name), why));
            }
            spec.point.assumed = true;
        }
        Ok(())
    }

    fn check_whole(&self) -> Result<(), ConfigError> {
        if !self.replies.has_border() && self.received().next().is_some() {
            return Err(ConfigError::at(
                "receive",
                r#"say how a reply ends: `{end: "\r"}`, `{length: 5}` or `{silence: 50ms}`"#,
            ));
        }
        if self.stale.is_some_and(|stale| stale.as_millis() < 100 || self.reports.is_empty()) {
            return Err(ConfigError::at("stale", "it is for a device with `reports`, and must be 100ms or more"));
        }
        Ok(())
    }

    pub fn value_replies(&self) -> impl Iterator<Item = &Reply> {
        self.reads.iter().map(|read| &read.reply).chain(&self.reports)
    }

    /// The patterns of the answers that give no values.
    pub fn answers(&self) -> impl Iterator<Item = &Pattern> {
        let acks = self.specs.iter().flat_map(Spec::acks);
        acks.chain(self.connect.iter().flat_map(|step| &step.reply)).chain(&self.refused).chain(&self.ignore)
    }

    fn received(&self) -> impl Iterator<Item = &Pattern> {
        self.value_replies().flat_map(Reply::patterns).chain(self.answers())
    }

    /// The requests, apart from those of `connect`.
    fn sent(&self) -> impl Iterator<Item = &Pattern> {
        let writes = self.specs.iter().filter_map(|spec| spec.write.as_ref());
        let templates = writes.flat_map(|write| write.frames.iter().map(|(_, frame)| frame).chain(&write.timed));
        self.reads.iter().map(|read| &read.ask).chain(templates)
    }

    /// Every placeholder and piece of text.
    pub fn tokens(&self) -> impl Iterator<Item = &Token> {
        let logins = self.connect.iter().flat_map(|step| &step.ask);
        let patterns =
            self.sent().chain(logins).chain(self.received()).chain([&self.requests.start, &self.replies.start]);
        patterns.flat_map(Pattern::tokens)
    }

    /// Whether `connect` picks the device from those on its line, for requests that name none.
    pub fn is_selected_by_connect(&self) -> bool {
        let selects = self.connect.iter().flat_map(|step| &step.ask).any(Pattern::has_address);
        selects && !self.requests.start.has_address() && !self.sent().all(Pattern::has_address)
    }

    /// How many steps of `connect` the device takes by itself.
    pub fn greetings(&self) -> usize {
        self.connect.iter().take_while(|step| step.ask.is_none()).count()
    }

    pub fn is_refusal(&self, text: &[u8], known: &Known) -> bool {
        self.refused.iter().any(|pattern| pattern.matches(text, known))
    }

    /// The first read that gives a point.
    pub fn read_of(&self, point: usize) -> Option<usize> {
        self.reads.iter().position(|read| read.reply.gives(point))
    }

    /// Whether only items give a point, so that a device may never send it.
    pub fn may_be_absent(&self, point: usize) -> bool {
        let mut variants = self.value_replies().flat_map(|reply| &reply.variants);
        let is_certain = variants.any(|it| it.shape.is_whole() && it.feeds[0].contains(&point));
        let spec = &self.specs[point];
        !is_certain && spec.point.kind.has_state() && spec.write.is_none()
    }

    pub fn has_events(&self) -> bool {
        self.specs.iter().any(Spec::is_event)
    }

    pub fn framing(&self) -> Framing {
        self.replies.framing(!self.reports.is_empty(), self.greetings() > 0)
    }

    pub fn default_options(&self) -> OptionsByPoint {
        OptionsByPoint::with_defaults(
            self.specs.iter().map(|spec| spec.point.name.clone()).zip(self.options.iter().cloned()),
        )
    }

    pub fn catalog(&self) -> Arc<[Row]> {
        self.specs.iter().map(|spec| spec.point.clone().row(Slots::One, "")).collect()
    }
}
