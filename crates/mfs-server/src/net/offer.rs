//! Stages what a new version has in common with files that the server has, so that it is not sent.
//! Nothing is taken on trust: the version's hash is checked when all of it is there.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::io;
use std::ops::Range;

use mfs_proto::delta::{self, Chunk, Ends, Holding, MAX_REUSED_RANGES, Offer, Recipe};
use mfs_proto::limits::MAX_RANGE_BYTES;
use mfs_proto::{ClientId, Failure, Patch};
use rangemap::RangeSet;

use super::peer::Peer;
use super::{Shared, blocking_io};
use crate::engine::kin::{self, Relative};
use crate::error::invalid;
use crate::records::Owed;
use crate::staging::Stage;

/// Files that are read for one recipe.
const MAX_SEARCHED: usize = 3;

/// To read a file that is this many times larger takes longer than the delta can save.
const MAX_SIZE_RATIO: u64 = 16;

pub(super) async fn consider(
    shared: &Shared,
    client: ClientId,
    writer: &Peer,
    offer: Offer,
    patch: Option<Patch>,
) -> Result<Holding, Failure> {
    if offer.kept.len() > MAX_REUSED_RANGES + patch.as_ref().map_or(0, |it| it.unchanged.len()) {
        return Err(invalid("too many ranges are kept"));
    }
    let owed = Owed { client, version: offer.version };
    let mut storing = writer.storing();
    storing.progressed = true;
    let _turn = shared.uploads.turns.take(owed).await;
    let _descriptors = shared.uploads.offers.acquire().await;
    let source = offer.source;
    let kin = shared.engine.run_for(client, move |it| kin::of(&mut it.volume, owed, source));
    // The first part will say what has become of it.
    let Some((size, relatives)) = kin.await? else { return Ok(Holding::default()) };
    let staging = shared.uploads.staging.clone();
    let holding = blocking_io(move || {
        let mut stage = staging.stage(owed);
        patch.map_or(Ok(()), |patch| stage.build_on(patch, size))?;
        let wants_recipe = reuse(&mut stage, size, &offer, relatives);
        Ok(Holding { ranges: stage.finish()?.ranges().collect(), wants_recipe })
    });
    let holding = holding.await;
    let is_owed = shared.engine.run(move |it| Ok(it.volume.tree.catalog.debt(owed)?.is_some()));
    if !is_owed.await? {
        shared.uploads.staging.discard(owed);
    }
    holding
}

/// Returns whether a recipe is wanted. A relative that cannot be read only means more to send.
fn reuse(stage: &mut Stage, size: u64, offer: &Offer, mut relatives: Vec<Relative>) -> bool {
    let Some(ends) = offer.ends else { return false };
    if let Some(base) = relatives.iter().find(|relative| relative.version == offer.base) {
        let end = size.min(base.reader.size());
        let mut kept =
            offer.kept.iter().filter(|range| range.start < range.end && range.end <= end);
        _ = kept.try_for_each(|range| copy(stage, base, range));
    }
    relatives.retain(|Relative { reader, is_replaced, .. }| {
        let own_ends = || Ends::of(reader.size(), |range| reader.read_range(range));
        (delta::MIN_DESCRIBED_BYTES / 2..=size.saturating_mul(MAX_SIZE_RATIO))
            .contains(&reader.size())
            && (*is_replaced || own_ends().is_ok_and(|own| own.resemble(ends)))
    });
    relatives.truncate(MAX_SEARCHED);
    match &offer.recipe {
        Some(recipe) if !stage.mark_searched() => search(stage, size, recipe, &relatives),
        _ => {}
    }
    !relatives.is_empty() && !stage.is_searched()
}

fn copy(stage: &mut Stage, base: &Relative, range: &Range<u64>) -> io::Result<()> {
    for gap in stage.gaps(range) {
        for start in gap.clone().step_by(MAX_RANGE_BYTES as usize) {
            let piece = start..gap.end.min(start + u64::from(MAX_RANGE_BYTES));
            stage.write(start, &base.reader.read_range(piece.clone())?)?;
            stage.hold(piece);
        }
    }
    Ok(())
}

fn search(stage: &mut Stage, size: u64, recipe: &Recipe, relatives: &[Relative]) {
    let mut wanted: HashMap<Chunk, Vec<u64>> = HashMap::new();
    let mut end = 0;
    for (range, chunk) in recipe.runs.iter().flat_map(|(start, run)| delta::laid_out(*start, run)) {
        // In order, so that no byte is written twice.
        if end <= range.start && range.start < range.end && range.end <= size {
            wanted.entry(chunk).or_default().push(range.start);
            end = range.end;
        }
    }
    let mut found = RangeSet::new();
    for Relative { reader, .. } in relatives {
        if wanted.is_empty() {
            break;
        }
        let place = |_, chunk: Chunk, bytes: &[u8]| {
            for offset in wanted.remove(&chunk).unwrap_or_default() {
                stage.write(offset, bytes)?;
                found.insert(offset..offset + bytes.len() as u64);
            }
            Ok(())
        };
        _ = recipe.grain.cut(0..reader.size(), |range| reader.read_range(range), place);
    }
    let mut found = Vec::from_iter(found);
    found.sort_by_key(|range| Reverse(range.end - range.start));
    found.into_iter().take(MAX_REUSED_RANGES).for_each(|range| stage.hold(range));
}
