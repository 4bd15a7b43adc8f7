//! Colours the edges of a bipartite graph, so that no two at one vertex are alike.
//!
//! By König's theorem that takes no more colours than the most edges at a vertex.

const FREE: u32 = u32::MAX;

/// Each edge joins a vertex of one side to one of the other. No vertex has more than `colours`.
pub(super) fn colour(edges: &[[usize; 2]], colours: usize) -> Vec<usize> {
    // For each side, vertex and colour: the edge that has it.
    let mut taken = [0, 1].map(|side| {
        let vertices = edges.iter().map(|edge| edge[side] + 1).max().unwrap_or(0);
        vec![vec![FREE; colours]; vertices]
    });
    let mut chosen = vec![0; edges.len()];
    for (edge, &[left, right]) in edges.iter().enumerate() {
        let is_free = |side: usize, vertex: usize, colour: usize| taken[side][vertex][colour] == FREE;
        let first_free = |side, vertex| (0..colours).find(|&colour| is_free(side, vertex, colour));
        let common = (0..colours).find(|&colour| is_free(0, left, colour) && is_free(1, right, colour));
        let wanted = common.or_else(|| first_free(0, left)).expect("no vertex has more edges than colours");
        if common.is_none() {
            // Swapping two colours along the path that they make from `right` frees one there, and never reaches `left`.
            let other = first_free(1, right).expect("no vertex has more edges than colours");
            let (mut side, mut vertex) = (1, right);
            loop {
                let (leaving, arriving) = if side == 1 { (wanted, other) } else { (other, wanted) };
                let next = taken[side][vertex][leaving];
                taken[side][vertex].swap(wanted, other);
                if next == FREE {
                    break;
                }
                chosen[next as usize] = arriving;
                side = 1 - side;
                vertex = edges[next as usize][side];
            }
        }
        chosen[edge] = wanted;
        taken[0][left][wanted] = edge as u32;
        taken[1][right][wanted] = edge as u32;
    }
    chosen
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn a_graph_whose_vertices_are_all_full_is_coloured() {
        let (vertices, colours) = (13, 16);
        let count = vertices * colours;
        // A stride that shares no factor with the count visits every place on the other side once.
        for stride in [3, 7, 29, 101] {
            let edges: Vec<[usize; 2]> =
                (0..count).map(|at| [at * 5 % count / colours, (at * stride + 11) % count / colours]).collect();
            let chosen = colour(&edges, colours);
            assert!(chosen.iter().all(|&colour| colour < colours));
            for side in [0, 1] {
                let distinct: HashSet<_> =
                    edges.iter().zip(&chosen).map(|(edge, colour)| (edge[side], colour)).collect();
                assert_eq!(distinct.len(), count);
            }
        }
    }
}
