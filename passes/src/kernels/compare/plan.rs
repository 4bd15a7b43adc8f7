//! Chooses the grid, and the lines in which each column's comparisons are made.
//!
//! A comparison is made in a *source* line of its column, and then moves to the *target* line of its rows. Target lines
//! are taken in groups, each with source lines of its own, so the work grows as the number of groups does.

use chet_dialects::RADIX;
use rustc_hash::FxHashSet;

use super::grid::Grid;
use super::rows::{Line, Rows};

/// Work is counted in rotations at the kernel's first level. A baby step shares most of its work with the others.
const BABY: f64 = 0.3;
/// A diagonal takes a fortieth of a rotation, and counts double for the memory that it holds.
const DIAGONAL: f64 = 0.05;
/// The share of that work which is left at the levels of merging, of routing and of counting.
const MERGING: f64 = 0.7;
const ROUTING: f64 = 0.45;
const COUNTING: f64 = 0.35;
/// The gather's level is one more limb under itself only, but a fuller ring takes more digits in all key switching.
const GATHER_SLOWDOWN: f64 = 1.15;

/// Some target lines in groups, and the source lines that those need.
#[derive(Clone)]
pub(super) struct Groups {
    /// The lines of each group. Those of group `g` are the target lines from `g * size` on.
    pub members: Vec<Vec<usize>>,
    pub size: usize,
    /// For each group: its comparisons in all, and the source lines of each column that it reads.
    needs: Vec<(usize, Vec<(usize, usize)>)>,
    /// For each column: the most source lines that any group needs.
    pub most_lines: Vec<usize>,
}

impl Groups {
    fn new(rows: &Rows, lines: &[Line], width: usize, size: usize) -> Self {
        let count = lines.len().div_ceil(size);
        // Early and late trees read different columns. Dealt out in turn, all groups need about the same lines.
        let group = |group: usize| match rows.leaves.is_empty() {
            true => (group * size..lines.len()).take(size).collect(),
            false => (group..lines.len()).step_by(count).collect(),
        };
        let members: Vec<Vec<usize>> = (0..count).map(group).collect();
        let mut most_lines = vec![0; rows.columns()];
        let mut needs = Vec::new();
        for group in &members {
            let comparisons = group.iter().flat_map(|&line| &lines[line].comparisons);
            let mut columns: Vec<usize> = comparisons.map(|&at| rows.comparisons[at as usize].column).collect();
            columns.sort_unstable();
            let own: Vec<_> = columns.chunk_by(|a, b| a == b).map(|run| (run[0], run.len().div_ceil(width))).collect();
            own.iter().for_each(|&(column, lines)| most_lines[column] = most_lines[column].max(lines));
            needs.push((columns.len(), own));
        }
        Self { members, size, needs, most_lines }
    }

    /// Every way to group some lines, by whole blocks.
    fn all(rows: &Rows, lines: &[Line], grid: Grid) -> Vec<Self> {
        let doublings = lines.len().div_ceil(grid.pitch()).next_power_of_two().ilog2();
        (0..=doublings).map(|bits| Self::new(rows, lines, grid.width, grid.pitch() << bits)).collect()
    }
}

/// All that is decided for one op.
#[derive(Clone)]
pub(super) struct Plan {
    pub grid: Grid,
    pub lines: Vec<Line>,
    pub groups: Groups,
    /// In rotations.
    pub work: f64,
}

/// Whether the server first copies each column into as many lines as it needs. It need not if the client has put
/// copies of them all into one block.
pub(super) fn gathers(rows: &Rows, grid: Grid) -> bool {
    rows.columns_of(0) < rows.columns() || grid.column_copies(rows.columns()) == 1
}

/// The table that the gather makes: for each of its lines, the column, and the copy of it in the input that is read.
pub(super) fn table(rows: &Rows, groups: &Groups, grid: Grid) -> Vec<(usize, usize)> {
    let columns = groups.most_lines.iter().enumerate().flat_map(|(column, &lines)| std::iter::repeat_n(column, lines));
    let nearest = |(line, column): (usize, usize)| {
        let (operand, _) = rows.locate(column);
        let own = rows.columns_of(operand);
        (column, (line % grid.source_lines() / own).min(grid.column_copies(own) - 1))
    };
    columns.enumerate().map(nearest).collect()
}

/// The work of a product by baby and giant steps, whose rotations take so many values.
fn switching(inputs: usize, outputs: usize, rotations: usize) -> f64 {
    let hoisted = inputs as f64 * (1.0 + BABY * rotations as f64);
    let split = 2.0 * ((inputs * outputs * rotations) as f64 * BABY).sqrt() + outputs as f64;
    if rotations > 1 { hoisted.min(split) } else { 0.0 }
}

fn gather_work(rows: &Rows, table: &[(usize, usize)], grid: Grid) -> f64 {
    let lines = grid.source_lines();
    let mut diagonals = FxHashSet::default();
    for (line, &(column, copy)) in table.iter().enumerate() {
        let (operand, column) = rows.locate(column);
        let from = column % lines + copy * rows.columns_of(operand);
        diagonals.insert((operand, column / lines, line / lines, from as isize - (line % lines) as isize));
    }
    let inputs = FxHashSet::from_iter(diagonals.iter().map(|&(operand, block, ..)| (operand, block))).len();
    let shifts = FxHashSet::from_iter(diagonals.iter().map(|&(.., shift)| shift)).len();
    let each = DIAGONAL * diagonals.len() as f64 + switching(inputs, table.len().div_ceil(lines), shifts);
    each * (grid.outer_digits() * grid.code_parts()) as f64
}

fn work(rows: &Rows, groups: &Groups, grid: Grid, degree: usize) -> f64 {
    let gathers = gathers(rows, grid);
    let table = if gathers { table(rows, groups, grid) } else { Vec::new() };
    let table_blocks = table.len().div_ceil(grid.source_lines()).max(1);
    let merges = 2 * (grid.outer_digits() - 1) + 4 * grid.lanes.ilog2() as usize;
    let in_line = grid.width.min(grid.slots);
    let mut work = gather_work(rows, &table, grid);
    let mut all_sources = 0;
    for (members, (comparisons, needs)) in groups.members.iter().zip(&groups.needs) {
        let lines: usize = needs.iter().map(|(_, lines)| lines).sum();
        let layers = needs.iter().map(|(_, lines)| lines.div_ceil(grid.column_copies(rows.columns()))).max();
        let blocks = if gathers { table_blocks.min(lines) } else { layers.unwrap_or(0) };
        let sources = (blocks * grid.parts()).min(*comparisons);
        let targets = members.len().div_ceil(grid.pitch()) * grid.parts();
        let shifts = grid.source_lines() + members.len().min(grid.pitch()) - 1;
        let selecting = 2 * grid.outer_digits() * (RADIX * sources).min(comparisons * grid.lanes);
        let routing = (blocks * targets * shifts).min(*comparisons);
        work += DIAGONAL * selecting as f64 + MERGING * (sources * merges) as f64;
        work += ROUTING * (DIAGONAL * routing as f64 + switching(sources, targets, shifts));
        let counting = DIAGONAL * grid.width as f64 + switching(1, 1, in_line) + degree.div_ceil(2) as f64;
        work += COUNTING * counting * targets as f64;
        all_sources += sources;
    }
    let selections = switching(table_blocks * grid.code_parts(), 2 * all_sources, RADIX / grid.code_parts());
    work += selections * grid.outer_digits() as f64;
    if gathers { GATHER_SLOWDOWN * work } else { work }
}

/// Calls `offer` with the best plan for each grid that is wide enough, and its work. `degree` is the zero test's.
pub(super) fn each_plan(
    rows: &Rows,
    grids: impl Iterator<Item = Grid>,
    degree: usize,
    mut offer: impl FnMut(Grid, f64, &dyn Fn() -> Plan),
) {
    let grids: Vec<Grid> = grids.collect();
    for alike in grids.chunk_by(|a, b| a.width == b.width) {
        let Some(lines) = rows.lines(alike[0]) else { continue };
        let all_groups = Groups::all(rows, &lines, alike[0]);
        for &grid in alike {
            let priced = all_groups.iter().map(|groups| (work(rows, groups, grid, degree), groups));
            if let Some((work, groups)) = priced.min_by(|a, b| a.0.total_cmp(&b.0)) {
                offer(grid, work, &|| Plan { grid, lines: lines.clone(), groups: groups.clone(), work });
            }
        }
    }
}
