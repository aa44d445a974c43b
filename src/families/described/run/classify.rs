//! What a frame is, given what was asked.

use crate::families::described::codec::matcher::Mismatch;
use crate::families::described::codec::pattern::{Known, Pattern};
use crate::families::described::format::description::Description;
use crate::families::described::format::reply::{Found, Readings, Reply};

/// What the job in hand is waiting for.
#[derive(Clone, Copy)]
pub enum Awaited<'a> {
    Nothing,
    Values(&'a Reply),
    /// One of these patterns, or a refusal.
    Answer(&'a [Pattern]),
}

pub enum Response {
    Values(Readings),
    Accepted,
    Refused,
}

pub enum Meaning<'a> {
    /// With the reports that it is as well.
    Response(Response, Vec<Found<'a>>),
    /// With what it would be if it were no report.
    Reports(Vec<Found<'a>>, Option<Response>),
    Ignored,
    /// A neighbour's frame, or a late reply.
    Foreign,
    /// With the closest that it came to what was awaited, or else to a report.
    Unmatched(Option<Mismatch>),
}

const BEFORE_ALL: usize = usize::MAX;

impl Description {
    fn as_awaited(&self, text: &[u8], awaited: Awaited, known: &Known) -> Result<(usize, Response), Option<Mismatch>> {
        match awaited {
            Awaited::Nothing => Err(None),
            Awaited::Values(reply) if reply.is_stand_in(text, known) => {
                Ok((BEFORE_ALL, Response::Values(reply.all_unknown())))
            }
            Awaited::Answer(answers)
                if answers.iter().any(|it| it.exactness() == text.len() && it.matches(text, known)) =>
            {
                Ok((BEFORE_ALL, Response::Accepted))
            }
            _ if self.is_refusal(text, known) => Ok((BEFORE_ALL, Response::Refused)),
            Awaited::Values(reply) => {
                let found = reply.read(text, &self.specs, known)?;
                Ok((found.exactness, Response::Values(reply.completed(found.readings))))
            }
            Awaited::Answer(answers) => match answers.iter().find(|answer| answer.matches(text, known)) {
                Some(answer) => Ok((answer.exactness(), Response::Accepted)),
                None => Err(answers.first().and_then(|answer| answer.locate(text, known).err())),
            },
        }
    }

    fn is_foreign(&self, text: &[u8], known: &Known) -> bool {
        let anybody = Known { is_any_address: true, ..*known };
        let mut replies =
            self.value_replies().filter(|reply| reply.is_telling() || reply.patterns().all(Pattern::has_address));
        replies.any(|reply| reply.read(text, &self.specs, &anybody).is_ok())
            || self.answers().any(|it| (it.exactness() > 0 || it.has_address()) && it.matches(text, &anybody))
    }

    /// The report that spells out most of the frame. Where several each pick their own key out of it, all of those.
    pub fn as_reports(&self, text: &[u8], known: &Known) -> Result<Vec<Found<'_>>, Option<Mismatch>> {
        let (mut all, mut closest) = (Vec::new(), None::<Mismatch>);
        for report in &self.reports {
            match report.read(text, &self.specs, known) {
                Ok(found) => all.push(found),
                Err(mismatch) if closest.as_ref().is_none_or(|other| other.at < mismatch.at) => {
                    closest = Some(mismatch)
                }
                Err(_) => {}
            }
        }
        all.sort_by_key(|found| std::cmp::Reverse(found.exactness));
        let picks_a_key = |found: &Found| {
            let shape = &found.variant.shape;
            !shape.is_whole() || found.exactness > 1 && shape.patterns[0].is_partial()
        };
        let mut all = all.into_iter();
        let mut reports = vec![all.next().ok_or(closest)?];
        for found in all.filter(picks_a_key) {
            let given = || reports.iter().flat_map(|report| &report.readings);
            if picks_a_key(&reports[0])
                && found.readings.iter().all(|own| given().all(|other| other.point != own.point))
            {
                reports.push(found);
            }
        }
        Ok(reports)
    }

    /// Of several patterns that match, the one that spells out most of the frame comes first.
    pub fn meaning(&self, text: &[u8], awaited: Awaited, known: &Known) -> Meaning<'_> {
        let response = self.as_awaited(text, awaited, known);
        let reports = self.as_reports(text, known);
        let as_response = response.as_ref().ok().map(|(exactness, _)| *exactness);
        let as_report = reports.as_ref().ok().map(|reports| reports[0].exactness);
        if self.ignore.iter().any(|it| Some(it.exactness()) > as_response.max(as_report) && it.matches(text, known)) {
            return Meaning::Ignored;
        }
        match (response, reports, self.reports.as_slice()) {
            (Ok((exactness, response)), reports, _) if as_response >= as_report => {
                let least = match response {
                    Response::Accepted => 1,
                    Response::Values(_) => exactness.max(1),
                    Response::Refused => BEFORE_ALL,
                };
                Meaning::Response(response, reports.into_iter().flatten().filter(|it| it.exactness >= least).collect())
            }
            (response, Ok(reports), _) => {
                Meaning::Reports(reports, response.ok().filter(|(exactness, _)| *exactness > 0).map(|(_, it)| it))
            }
            (.., [only]) if only.is_stand_in(text, known) => Meaning::Reports(
                vec![Found { variant: &only.variants[0], exactness: 0, readings: only.all_unknown() }],
                None,
            ),
            _ if self.is_foreign(text, known) => Meaning::Foreign,
            (response, Err(closest), _) => Meaning::Unmatched(response.err().flatten().or(closest)),
        }
    }
}
