//! Gives each comparison of each target line its slot in a source line.

use super::colouring::colour;
use super::plan::{Plan, gathers};
use super::rows::Rows;

/// One comparison, as it is made for one target line. It has the same position in both lines.
pub(super) struct Place {
    pub comparison: u32,
    /// The line of the table of columns that it reads. Without a gather, that is a line of the input.
    pub code: usize,
    pub source: usize,
    pub target: usize,
    pub position: usize,
}

/// The places, group by group and line by line, in the order of each line's comparisons.
pub(super) fn places(rows: &Rows, Plan { grid, lines, groups, .. }: &Plan) -> Vec<Place> {
    let gathers = gathers(rows, *grid);
    let copies = grid.column_copies(rows.columns());
    let starts = groups.most_lines.iter().scan(0, |next, lines| Some(std::mem::replace(next, *next + lines)));
    let starts: Vec<usize> = starts.collect();
    // For a column's nth source line: the line of the table, and the line among its group's.
    let source = |column: usize, nth: usize| {
        if gathers {
            return (starts[column] + nth, starts[column] + nth);
        }
        let code = nth % copies * rows.columns() + column;
        (code, nth / copies * grid.source_lines() + code)
    };

    let mut places = Vec::new();
    let mut first_source = 0;
    for (group, members) in groups.members.iter().enumerate() {
        let mut filled = vec![0; rows.columns()];
        let mut edges = Vec::new();
        let first_place = places.len();
        for (member, &line) in members.iter().enumerate() {
            for &comparison in &lines[line].comparisons {
                let column = rows.comparisons[comparison as usize].column;
                let (code, own) = source(column, filled[column] / grid.width);
                filled[column] += 1;
                edges.push([own, member]);
                let target = group * groups.size + member;
                places.push(Place { comparison, code, source: first_source + own, target, position: 0 });
            }
        }
        // No two comparisons of one line, source or target, may have one position.
        for (place, position) in places[first_place..].iter_mut().zip(colour(&edges, grid.width)) {
            place.position = position;
        }
        let used = edges.iter().map(|[own, _]| own + 1).max().unwrap_or(0);
        first_source += used.next_multiple_of(grid.source_lines());
    }
    places
}
