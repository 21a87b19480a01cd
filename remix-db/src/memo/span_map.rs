//! A map that cuts all keys into pieces, and gives each piece a value.
//!
//! It is a B-tree whose nodes are shared between copies, so a copy costs nothing and a change copies
//! one path. Each branch has the sum of the values beneath it.

use std::sync::Arc;

use crate::range::{Direction, Edge, Span};
use crate::{Bytes, steps};

const FANOUT: usize = 16;

/// A piece's value. The default is that of keys of which nothing is known.
pub(crate) trait Sum: Copy + Default {
    fn plus(self, other: Self) -> Self;
}

/// A new one has one piece, of the default value.
#[derive(Clone)]
pub(crate) struct SpanMap<V>(Node<V>);

/// In key order, and never empty. Each item reaches to the start of the next.
type Node<V> = Arc<[Item<V>]>;

/// A piece, or all pieces of a subtree.
#[derive(Clone)]
struct Item<V> {
    start: Bytes,
    value: V,
    below: Option<Node<V>>,
}

pub(crate) struct Piece<'a, V> {
    start: &'a [u8],
    end: Edge<'a>,
    pub(crate) value: V,
}

impl<'a, V> Piece<'a, V> {
    /// The edges at which a walk enters and leaves it.
    pub(crate) fn edges(&self, direction: Direction) -> (Edge<'a>, Edge<'a>) {
        direction.order(Some(self.start), self.end)
    }
}

impl<V: Sum> Default for SpanMap<V> {
    fn default() -> Self {
        Self([Item { start: Bytes::default(), value: V::default(), below: None }].into())
    }
}

impl<V: Sum> SpanMap<V> {
    /// The sum of all values.
    pub(crate) fn total(&self) -> V {
        sum(&self.0)
    }

    /// The piece that has `key`.
    pub(crate) fn holding(&self, key: &[u8]) -> Piece<'_, V> {
        self.beside(Some(key), Direction::Forward)
    }

    /// The piece that a walk from `edge` is in first. There must be keys that way.
    pub(crate) fn beside(&self, edge: Edge<'_>, direction: Direction) -> Piece<'_, V> {
        let (mut node, mut end) = (&self.0, None);
        loop {
            let place = place_beside(node, edge, direction);
            end = end_of(node, place, end);
            match &node[place] {
                Item { below: Some(below), .. } => node = below,
                Item { start, value, .. } => return Piece { start, end, value: *value },
            }
        }
    }

    /// Walks into `span`, and offers `takes` the sums of whole pieces that lie within it, in as few
    /// parts as it can. A sum that is refused is offered again in parts. Returns the edge at which a
    /// single piece was refused or did not lie within the span.
    pub(crate) fn take_while<'a>(
        &'a self,
        span: &'a Span,
        direction: Direction,
        takes: &mut impl FnMut(V) -> bool,
    ) -> Edge<'a> {
        let (mut reached, _) = span.edges(direction);
        take_while((&self.0, None), span, direction, takes, &mut reached);
        reached
    }

    /// Changes the value of the piece that has `key`.
    pub(crate) fn update(&mut self, key: &[u8], value: V) {
        update(&mut self.0, key, value);
    }

    /// Cuts `span`, which must not be empty, into `pieces`: each a start and a value, in key order and
    /// the first at the span's start. What is left of an old piece that the span cuts takes the value
    /// that `rest` gives.
    pub(crate) fn assign(
        &mut self,
        span: &Span,
        pieces: impl IntoIterator<Item = (Bytes, V)>,
        rest: impl Fn(V) -> V,
    ) {
        let first = self.holding(&span.start);
        let before = (*first.start < *span.start).then(|| (first.start.into(), rest(first.value)));
        let after = span.end.as_ref().and_then(|end| {
            let last = self.holding(end);
            (*last.start < **end).then(|| (end.clone(), rest(last.value)))
        });
        let all = before.into_iter().chain(pieces).chain(after);
        let mut new = Vec::from_iter(all.map(|(start, value)| Item { start, value, below: None }));
        let mut items = spliced(&self.0, &Span::new(first.start, span.end()), &mut new);
        while items.len() > FANOUT {
            items = grouped(items);
        }
        self.0 = items.into();
        while let [Item { below: Some(only), .. }] = &*self.0 {
            self.0 = Arc::clone(only);
        }
    }
}

fn sum<V: Sum>(items: &[Item<V>]) -> V {
    items.iter().map(|item| item.value).reduce(V::plus).unwrap_or_default()
}

/// The item that a walk from `edge` is in first, or else the nearest.
fn place_beside<V>(items: &[Item<V>], edge: Edge<'_>, direction: Direction) -> usize {
    steps::count();
    let passed = items.partition_point(|item| match direction {
        Direction::Forward => edge.is_none_or(|edge| *item.start <= *edge),
        Direction::Backward => edge.is_none_or(|edge| *item.start < *edge),
    });
    passed.saturating_sub(1)
}

/// The end of one item, given that of its node.
fn end_of<'a, V>(items: &'a [Item<V>], place: usize, end: Edge<'a>) -> Edge<'a> {
    items.get(place + 1).map(|next| &*next.start).or(end)
}

/// Moves `reached` on, and returns whether it came to the far end of the node.
fn take_while<'a, V: Sum>(
    (items, end): (&'a [Item<V>], Edge<'a>),
    span: &Span,
    direction: Direction,
    takes: &mut impl FnMut(V) -> bool,
    reached: &mut Edge<'a>,
) -> bool {
    let (mut place, (_, limit)) = (place_beside(items, *reached, direction), span.edges(direction));
    let mut is_at_edge = false;
    while let Some(item) = items.get(place) {
        let end = end_of(items, place, end);
        let (near, far) = direction.order(Some(&*item.start), end);
        let is_within = (is_at_edge || near == *reached) && direction.compare(far, limit).is_le();
        if is_within && takes(item.value) {
            *reached = far;
        } else {
            let Some(below) = &item.below else { return false };
            if !take_while((below, end), span, direction, takes, reached) {
                return false;
            }
        }
        is_at_edge = true;
        place = place.wrapping_add_signed(if direction == Direction::Forward { 1 } else { -1 });
    }
    true
}

fn update<V: Sum>(node: &mut Node<V>, key: &[u8], value: V) {
    let place = place_beside(node, Some(key), Direction::Forward);
    let item = &mut Arc::make_mut(node)[place];
    item.value = match &mut item.below {
        Some(below) => {
            update(below, key, value);
            sum(below)
        }
        None => value,
    };
}

/// The items of a node, with `new` in the place of the pieces that start in `span`. One of them
/// starts where the span does, unless `new` has been taken.
fn spliced<V: Sum>(items: &[Item<V>], span: &Span, new: &mut Vec<Item<V>>) -> Vec<Item<V>> {
    let first = place_beside(items, Some(&span.start), Direction::Forward);
    let last = place_beside(items, span.end(), Direction::Backward);
    let middle = match (&items[first].below, &items[last].below) {
        (Some(lower), Some(upper)) => {
            let mut kept = spliced(lower, span, new);
            if last > first {
                kept.append(&mut spliced(upper, span, new));
            }
            grouped(kept)
        }
        _ => std::mem::take(new),
    };
    let (before, after) = (items[..first].iter().cloned(), items[last + 1..].iter().cloned());
    before.chain(middle).chain(after).collect()
}

/// Shares items evenly among as few nodes as can hold them, and gives an item for each node.
fn grouped<V: Sum>(items: Vec<Item<V>>) -> Vec<Item<V>> {
    let (nodes, mut items) = (items.len().div_ceil(FANOUT), items.into_iter());
    let group = |left: usize| {
        let share = items.len() / left;
        let node: Node<V> = items.by_ref().take(share).collect();
        Item { start: node[0].start.clone(), value: sum(&node), below: Some(node) }
    };
    (1..=nodes).rev().map(group).collect()
}

#[cfg(all(test, not(loom)))]
mod tests {
    use std::collections::BTreeMap;

    use fastrand::Rng;

    use super::SpanMap;
    use crate::Bytes;
    use crate::clock::Time;
    use crate::memo::Count;
    use crate::range::{Direction, Span};

    const KEYS: u16 = 5000;

    fn counted(live: u64) -> Count {
        Count::of(live, [Time(0), Time::NEVER])
    }

    /// Zero is the least key of all, and [`KEYS`] the edge after all keys.
    fn edge(number: u16) -> Option<Bytes> {
        (number < KEYS).then(|| number.to_be_bytes()[..2 * usize::from(number > 0)].into())
    }

    fn span(start: u16, end: u16) -> Span {
        Span { start: edge(start).unwrap(), end: edge(end) }
    }

    /// Takes pieces until they would have over `most` keys, in the map and in the model.
    fn check_walk(map: &SpanMap<Count>, model: &BTreeMap<u16, u64>, rng: &mut Rng) {
        let starts = Vec::from_iter(model.keys().copied().chain([KEYS]));
        let first = rng.usize(..model.len());
        let (start, end) = (starts[first], starts[rng.usize(first + 1..starts.len())]);
        let (direction, most) =
            ([Direction::Forward, Direction::Backward][rng.usize(..2)], rng.u64(..3000));
        let within = Vec::from_iter(starts.windows(2).filter(|it| start <= it[0] && it[1] <= end));
        let (mut expected, mut sum) = (direction.order(start, end).0, 0);
        for piece in direction.walk(&within) {
            if sum + model[&piece[0]] > most {
                break;
            }
            (expected, sum) = (direction.order(piece[0], piece[1]).1, sum + model[&piece[0]]);
        }
        let (span, mut taken) = (span(start, end), 0);
        let reached = map.take_while(&span, direction, &mut |count| {
            let fits = taken + count.live_at(Time(0)).unwrap() <= most;
            taken += if fits { count.live_at(Time(0)).unwrap() } else { 0 };
            fits
        });
        assert_eq!((reached, taken), (edge(expected).as_deref(), sum));
    }

    #[test]
    fn random_changes_match_a_model_and_leave_copies_alone() {
        let mut rng = Rng::with_seed(1);
        let (mut map, mut model) = (SpanMap::default(), BTreeMap::from([(0, 1)]));
        map.update(&[], counted(1));
        let mut copies = Vec::new();
        for round in 0..1500 {
            let start = rng.u16(..KEYS);
            let end = KEYS.min(start + rng.u16(1..if round % 100 == 0 { KEYS } else { 40 }));
            let cuts = (start..end).filter(|&it| it == start || it % 3 == round % 3);
            let pieces = Vec::from_iter(cuts.map(|it| (it, rng.u64(..9))));
            let new = pieces.iter().map(|&(start, live)| (edge(start).unwrap(), counted(live)));
            map.assign(&span(start, end), new, |old| old);
            let last = *model.range(..=end).next_back().unwrap().1;
            model.retain(|it, _| !(start..end).contains(it));
            model.extend(pieces.into_iter().chain((end < KEYS).then_some((end, last))));

            let key = rng.u16(..KEYS);
            let (&start, live) = model.range_mut(..=key).next_back().unwrap();
            let piece = map.holding(&edge(key).unwrap());
            assert_eq!(
                (piece.start, piece.value.live_at(Time(0))),
                (&*edge(start).unwrap(), Some(*live))
            );
            *live += 1;
            map.update(&edge(key).unwrap(), counted(*live));
            check_walk(&map, &model, &mut rng);
            copies.extend((round % 100 == 50).then(|| (map.clone(), model.clone())));
        }
        for (map, model) in copies {
            let total = map.total();
            assert_eq!(
                (total.live_at(Time(0)), total.pieces),
                (Some(model.values().sum()), model.len() as u64)
            );
            check_walk(&map, &model, &mut rng);
        }
    }
}
