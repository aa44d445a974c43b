//! How a session handles the module's answer to each query.

use std::time::Instant;

use super::{Connection, Session};
use crate::driver::{Context, Step};
use crate::families::laurent::setup::facts::{Facts, VoltsCommand};
use crate::families::laurent::setup::login;
use crate::families::laurent::values::readings::Origin;
use crate::families::laurent::wire::frame;
use crate::families::laurent::wire::query::{Query, QueryResult};
use crate::model::{ErrorCode, Update};

impl Session {
    /// Handles the answer to a query. `answer` is `None` if the module refused.
    pub fn handle_answer(&mut self, query: &Query, answer: Option<&str>, cx: &mut Context) -> QueryResult {
        if self.connection == Connection::Identified && *query != Query::Identify {
            self.connection = Connection::Live;
        }
        let result = match answer {
            Some(answer) => self.handle_accepted(query, answer, cx),
            None => self.handle_refused(query, cx),
        };
        if matches!(result, QueryResult::Accepted) {
            self.schedule.clear_unconfirmed(query);
            match query {
                Query::Login => self.login.mark_just_logged_in(),
                _ => self.login.clear_just_logged_in(),
            }
        }
        result
    }

    fn handle_accepted(&mut self, query: &Query, answer: &str, cx: &mut Context) -> QueryResult {
        let is_on = matches!(answer.trim(), "ON" | "1");
        let facts = &mut self.inventory.facts;
        match *query {
            Query::Identify if self.schedule.is_ready() => return self.recheck_identity(answer, cx.now),
            Query::Identify => return self.handle_identity(Some(answer), cx),
            Query::ProbeMsg if facts.is_old && self.schedule.is_ready() => {
                cx.emit(Update::Warning("the module answers `MSG` after all; setting it up again".into()));
                *facts = Facts { identity: facts.identity.clone(), has_answered_msg: true, ..Facts::default() };
                self.restart(cx.now);
            }
            Query::ProbeMsg => {
                facts.is_old = false;
                facts.has_answered_msg = true;
            }
            Query::CheckUnsubscribed(name) if is_on => return QueryResult::FollowUp(Query::Subscribe(name, false)),
            Query::CheckSubscribed(name) if !is_on => return QueryResult::FollowUp(Query::Subscribe(name, true)),
            Query::CheckSubscribed(name) | Query::CheckUnsubscribed(name) => {
                self.subscriptions.set(name, is_on, cx.now)
            }
            Query::Subscribe(name, on) => self.subscriptions.set(name, on, cx.now),
            Query::Heartbeat if self.subscriptions.has("TIME") && !is_on => {
                cx.emit(Update::Warning("the module has dropped its subscriptions; setting it up again".into()));
                self.restart(cx.now);
            }
            Query::OldStream => facts.is_streaming = true,
            Query::OldEvents => facts.sends_old_events = true,
            Query::Login | Query::Heartbeat => {}
            _ => return self.readings(Origin::Reply, cx).handle_reading(query, answer),
        }
        QueryResult::Accepted
    }

    fn handle_refused(&mut self, query: &Query, cx: &mut Context) -> QueryResult {
        if *query == Query::Login {
            cx.record_refusal();
            return QueryResult::EndJob(self.login.handle_rejection());
        }
        let is_probing_volts = *query == Query::Volts && self.inventory.facts.adc_channels == 0;
        if query.is_reading() && !is_probing_volts {
            return self.readings(Origin::Reply, cx).handle_refused(query);
        }
        // Noise on the line can damage a request so that the module refuses it, so the request is retried once.
        if !self.schedule.confirm_by_repeat(query) {
            return QueryResult::FollowUp(query.clone());
        }
        let facts = &mut self.inventory.facts;
        match *query {
            Query::Identify if !self.schedule.is_ready() => return self.handle_identity(None, cx),
            Query::Heartbeat => return QueryResult::EndJob(self.handle_access_denied(cx.now)),
            Query::ProbeMsg if facts.has_answered_msg => return QueryResult::EndJob(self.handle_access_denied(cx.now)),
            Query::ProbeMsg => facts.is_old = true,
            Query::Subscribe("TSMS", _) => {
                return QueryResult::EndJob(login::unusable(
                    "the TSMS report is on and will not go off; with it a stranger's SMS could pose as the module. \
                     Switch it off in the module's settings",
                ));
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

    /// Handles the answer to `INF` at the start of a session. `answer` is `None` if the module refused.
    fn handle_identity(&mut self, answer: Option<&str>, cx: &mut Context) -> QueryResult {
        let identity = frame::parse_identity(answer.unwrap_or_default());
        if let Err(step) = self.login.check_identity(&identity) {
            return QueryResult::EndJob(step);
        }
        if self.connection == Connection::Unidentified {
            self.connection = Connection::Identified;
        }
        let facts = &mut self.inventory.facts;
        if answer.is_some() && identity != facts.identity {
            // Another module's uptime says nothing of a reboot.
            self.last_uptime.take_if(|_| facts.identity.serial.is_some() && identity.serial != facts.identity.serial);
            *facts = Facts { identity, ..Facts::default() };
        }
        cx.emit(Update::Identity(facts.identity.clone()));
        QueryResult::Accepted
    }

    /// Handles an answer to `INF` later in a session, which starts over if the identity has changed.
    fn recheck_identity(&mut self, answer: &str, now: Instant) -> QueryResult {
        if frame::parse_identity(answer) == self.inventory.facts.identity {
            return QueryResult::Accepted;
        }
        // Either of the two answers may have been damaged, so the module is asked once more.
        if !self.schedule.confirm_by_repeat(&Query::Identify) {
            return QueryResult::FollowUp(Query::Identify);
        }
        self.restart(now);
        QueryResult::Accepted
    }

    /// Whether `body` is this module's answer to `INF`. Any identity matches while the module's own is not known.
    pub fn is_identity_reply(&self, body: &str) -> bool {
        let known = &self.inventory.facts.identity;
        let Some(fields) = body.strip_prefix("INF,") else {
            // A module that has never given its identity is expected to refuse again.
            return known.model.is_none() && body == "ERR";
        };
        let is_unknown = self.connection == Connection::Unidentified || known.model.is_none();
        is_unknown || frame::parse_identity(fields) == *known
    }

    /// Restarts the session because the module has locked itself or refuses everything. Returns the end of the job.
    pub fn handle_access_denied(&mut self, now: Instant) -> Step {
        let step = match self.login.handle_access_denied() {
            Ok(()) => Step::fail(
                ErrorCode::Refused,
                "the module had locked itself and did nothing; logging in again, so send the command once more",
            ),
            Err(unusable) => unusable,
        };
        self.restart(now);
        step
    }
}
