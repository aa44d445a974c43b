//! How a session handles the module's answer to each query.

use super::Session;
use crate::driver::Context;
use crate::families::laurent::setup::facts::{Facts, VoltsCommand};
use crate::families::laurent::setup::login;
use crate::families::laurent::wire::frame;
use crate::families::laurent::wire::query::{Query, QueryResult};
use crate::model::Update;

impl Session {
    /// Acts on the answer to a question; `None` is a refusal.
    pub fn handle_answer(&mut self, query: &Query, answer: Option<&str>, cx: &mut Context) -> QueryResult {
        self.is_live |= self.is_identified && *query != Query::Identify;
        let answered = match answer {
            Some(answer) => self.handle_accepted(query, answer, cx),
            None => self.handle_refused(query, cx),
        };
        if matches!(answered, QueryResult::Accepted) {
            self.schedule.clear_unconfirmed(query);
            self.login.set_fresh(*query == Query::Login);
        }
        answered
    }

    fn handle_accepted(&mut self, query: &Query, answer: &str, cx: &mut Context) -> QueryResult {
        let is_on = matches!(answer.trim(), "ON" | "1");
        let facts = &mut self.inventory.facts;
        match *query {
            Query::Identify if !self.schedule.is_ready() => return self.handle_identity(Some(answer), cx),
            Query::Identify if frame::parse_identity(answer) == facts.identity => {}
            // Of two answers that differ, either may be the damaged one.
            Query::Identify if !self.schedule.confirm_by_repeat(query) => {
                return QueryResult::FollowUp(Query::Identify);
            }
            Query::Identify => self.restart(cx.now),
            Query::ProbeMsg if facts.is_old && self.schedule.is_ready() => {
                cx.tell(Update::Notice("the module answers `MSG` after all; setting it up again".into()));
                *facts = Facts { identity: facts.identity.clone(), has_answered_msg: true, ..Facts::default() };
                self.restart(cx.now);
            }
            Query::ProbeMsg => (facts.is_old, facts.has_answered_msg) = (false, true),
            Query::CheckUnsubscribed(name) if is_on => return QueryResult::FollowUp(Query::Subscribe(name, false)),
            Query::CheckSubscribed(name) if !is_on => return QueryResult::FollowUp(Query::Subscribe(name, true)),
            Query::CheckSubscribed(name) | Query::CheckUnsubscribed(name) => {
                self.subscriptions.set(name, is_on, cx.now)
            }
            Query::Subscribe(name, on) => self.subscriptions.set(name, on, cx.now),
            Query::Heartbeat if self.subscriptions.has("TIME") && !is_on => {
                cx.tell(Update::Notice("the module has dropped its subscriptions; setting it up again".into()));
                self.restart(cx.now);
            }
            Query::OldStream => facts.is_streaming = true,
            Query::OldEvents => facts.sends_old_events = true,
            Query::Login | Query::Heartbeat => {}
            _ => return self.readings(cx).handle_reading(query, Some(answer)),
        }
        QueryResult::Accepted
    }

    fn handle_refused(&mut self, query: &Query, cx: &mut Context) -> QueryResult {
        let facts = &mut self.inventory.facts;
        match *query {
            Query::Login => return QueryResult::EndJob(self.login.rejected()),
            Query::Volts if facts.adc_channels > 0 => return self.readings(cx).handle_reading(query, None),
            _ if query.is_reading() && *query != Query::Volts => return self.readings(cx).handle_reading(query, None),
            // Noise on the line can spoil a request into `#ERR`.
            _ if !self.schedule.confirm_by_repeat(query) => return QueryResult::FollowUp(query.clone()),
            Query::Identify if !self.schedule.is_ready() => return self.handle_identity(None, cx),
            Query::Heartbeat => return QueryResult::EndJob(self.denied(cx.now)),
            Query::ProbeMsg if facts.has_answered_msg => return QueryResult::EndJob(self.denied(cx.now)),
            Query::ProbeMsg => facts.is_old = true,
            Query::Subscribe("TSMS", _) => {
                let why =
                    "the TSMS report is on and will not go off; with it a stranger's SMS could pose as the module";
                return QueryResult::EndJob(login::unusable(format!("{why}. Switch it off in the module's settings")));
            }
            Query::CheckSubscribed(name) | Query::Subscribe(name, true) if self.subscriptions.has(name) => {
                self.subscriptions.set(name, false, cx.now);
                self.schedule.check_for_lock();
            }
            Query::Volts if facts.volts_command == VoltsCommand::Vlt => {
                facts.volts_command = VoltsCommand::Flt;
                return QueryResult::FollowUp(Query::Volts);
            }
            Query::Volts => facts.volts_command = VoltsCommand::OneByOne,
            _ => {}
        }
        QueryResult::Refused
    }

    fn handle_identity(&mut self, answer: Option<&str>, cx: &mut Context) -> QueryResult {
        let identity = frame::parse_identity(answer.unwrap_or_default());
        if let Err(step) = self.login.check_identity(&identity) {
            return QueryResult::EndJob(step);
        }
        self.is_identified = true;
        let facts = &mut self.inventory.facts;
        if answer.is_some() && identity != facts.identity {
            *facts = Facts { identity, ..Facts::default() };
        }
        cx.tell(Update::Identity(facts.identity.clone()));
        QueryResult::Accepted
    }
}
