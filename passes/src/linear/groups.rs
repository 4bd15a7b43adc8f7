//! Finds out whether a matrix sums groups of elements in place.

use super::matrix::Matrix;

/// A matrix whose rows each add up the group of elements that their own belongs to.
pub(crate) struct Groups {
    /// The elements of each group, in rising order.
    pub members: Vec<Vec<u32>>,
    pub weight: f64,
    pub bias: Vec<f64>,
}

impl Groups {
    pub fn of(matrix: &Matrix) -> Option<Self> {
        let mut entries = Vec::new();
        matrix.row(0, &mut entries);
        let weight = entries.get(1).filter(|_| matrix.inputs.len() == 1)?.weight;
        let mut groups = Self { members: Vec::new(), weight, bias: Vec::new() };
        let mut owners: Vec<Option<usize>> = vec![None; matrix.rows];
        for row in 0..matrix.rows {
            groups.bias.push(matrix.row(row, &mut entries));
            let read: Vec<u32> = entries.iter().map(|entry| entry.index).collect();
            if owners[row].is_none() && read.first() == Some(&(row as u32)) {
                for &member in &read {
                    owners.get_mut(member as usize)?.replace(groups.members.len()).is_none().then_some(())?;
                }
                groups.members.push(read.clone());
            }
            (groups.members[owners[row]?] == read && entries.iter().all(|entry| entry.weight == weight))
                .then_some(())?;
        }
        Some(groups)
    }
}
