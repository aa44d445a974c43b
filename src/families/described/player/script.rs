//! What a played device says in one reply or report.

use crate::families::described::codec::pattern::{Known, Token};
use crate::families::described::format::reply::{Reply, Variant};
use crate::families::described::format::spec::Spec;
use crate::model::{Kind, Value};

pub fn zero(token: &Token) -> Vec<u8> {
    match token {
        Token::Field { form, .. } | Token::Skip(form) => form.write_number(0.0).unwrap_or_default(),
        _ => Vec::new(),
    }
}

/// It keeps to the reply's first shape.
pub struct Script {
    /// For each pattern, the text of each token, and whether it is sent.
    items: Vec<(Vec<Vec<u8>>, bool)>,
}

impl Script {
    pub fn of_zeros(reply: &Reply) -> Self {
        let item = |pattern: &crate::families::described::codec::pattern::Pattern| {
            (pattern.tokens().iter().map(zero).collect(), true)
        };
        Self { items: reply.variants[0].shape.patterns.iter().map(item).collect() }
    }

    /// From now on it has the items of this frame.
    pub fn copy(&mut self, reply: &Reply, text: &[u8], known: &Known) {
        let Ok(found) = reply.variants[0].shape.locate(text, known) else { return };
        self.items.iter_mut().for_each(|(_, is_sent)| *is_sent = false);
        for item in found {
            self.items[item.pattern] =
                ((0..item.token_ranges.len()).map(|token| item.token_text(token).to_vec()).collect(), true);
        }
    }

    /// False if it has no place for this value.
    pub fn set(&mut self, reply: &Reply, point: usize, spec: &Spec, value: &Value) -> bool {
        let Variant { shape, points_by_pattern } = &reply.variants[0];
        let mut fits = false;
        for (index, (pieces, is_sent)) in
            self.items.iter_mut().enumerate().filter(|(index, _)| points_by_pattern[*index].contains(&point))
        {
            let own = shape.patterns[index].fields().filter(|(_, name, _)| spec.fields().any(|(own, _)| own == *name));
            let written: Option<Vec<_>> = own
                .map(|(token, name, form)| Some((token, spec.encode_part(value, name, form, &pieces[token])?)))
                .collect();
            *is_sent |= written.is_some() && !fits;
            fits |= written.is_some();
            written.into_iter().flatten().for_each(|(token, piece)| pieces[token] = piece);
        }
        fits
    }

    pub fn text(&self, reply: &Reply, known: &Known) -> Vec<u8> {
        let shape = &reply.variants[0].shape;
        let sent = self.items.iter().enumerate().filter(|(_, (_, is_sent))| *is_sent);
        let items = sent.map(|(index, (pieces, _))| {
            let tokens = shape.patterns[index].tokens().iter().zip(pieces);
            (
                index,
                tokens
                    .flat_map(|(token, piece)| token.text(known, false).map_or_else(|| piece.clone(), Vec::from))
                    .collect(),
            )
        });
        shape.join(items.collect())
    }

    /// Moves each measurement by one of its steps, up or down.
    pub fn wander(&mut self, reply: &Reply, specs: &[Spec], change: f64) {
        for (pattern, (pieces, _)) in reply.variants[0].shape.patterns.iter().zip(&mut self.items) {
            for (token, name, form) in pattern.fields() {
                let mut takers = specs.iter().filter(|spec| spec.fields().any(|(field, _)| field == name));
                let is_measured = takers.all(|spec| spec.point.kind == Kind::Sensor);
                let piece = &mut pieces[token];
                let number = form.read_number(piece).and_then(|value| value.number()).filter(|_| is_measured);
                let has_point = |piece: &[u8]| !form.is_raw() && piece.contains(&b'.');
                let step = if has_point(piece) { 0.1 } else { 1.0 };
                let moved = number.and_then(|number| form.write_number(number + change * step));
                // Without its decimal point it would go on in larger steps, and drift away.
                if let Some(moved) = moved.filter(|moved| has_point(moved) == has_point(piece)) {
                    *piece = moved;
                }
            }
        }
    }
}
