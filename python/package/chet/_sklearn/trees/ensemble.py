"""Writes trees as one ONNX node, and their features as its input."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..graph import ML, Categories, Column, Declined, Features, Graph, Value, is_missing

LEAF = -1


@dataclass(frozen=True)
class Tree:
    """Each array has an entry for each node. The root is the first."""

    features: NDArray[Any]
    thresholds: NDArray[Any]
    """The least value that goes right."""
    left: NDArray[Any]
    """`LEAF` at a leaf."""
    right: NDArray[Any]
    missing_goes_right: NDArray[Any]
    values: NDArray[Any]
    """A row for each node, which counts at a leaf. It has a column for each of `targets`."""
    targets: Sequence[int]
    sets: Mapping[int, Sequence[float]] = field(default_factory=dict)
    """By node, in the place of a threshold: rising bounds. A value goes right if it has reached an odd number of them."""

    def for_two_classes(self) -> "Tree":
        """The one score of two classes is that of the second, and its opposite that of the first."""
        return replace(self, values=self.values * [-1, 1], targets=[0, 1])

    def times(self, factor: float) -> "Tree":
        return replace(self, values=self.values * factor)

    def when_all_is_missing(self) -> NDArray[Any]:
        node = 0
        while self.left[node] != LEAF:
            node = self.right[node] if self.missing_goes_right[node] else self.left[node]
        return np.asarray(self.values[node])


def above(thresholds: Any) -> NDArray[np.float64]:
    """The least values that are greater. NaN if there is none, as no value reaches that."""
    thresholds = np.asarray(thresholds, np.float64)
    return np.where(thresholds == np.inf, np.nan, np.nextafter(thresholds, np.inf))


def bounds_of_codes(codes: Any) -> list[float]:
    """The bounds of the numbers whose whole parts are among some codes."""
    starts = {float(code) for code in codes}
    return sorted(starts ^ {start + 1 for start in starts})


def set_bits(words: Any) -> NDArray[Any]:
    """The places of the ones in a bit set of 32-bit words."""
    return np.flatnonzero(np.unpackbits(np.asarray(words, "<u4").view(np.uint8), bitorder="little"))


def sum_of_leaves(rows: Value, trees: Sequence[Tree], base: Any, *, takes_missing: bool = True) -> Value:
    """`base`, plus the values of the leaf that each tree reaches.

    The node has two additions that only CHET reads: the mode `BRANCH_BOUNDS` for `sets`, and `refuses_missing`.
    """
    if not trees:
        raise Declined("it has no tree")
    sizes = [len(tree.left) for tree in trees]
    left = np.concatenate([tree.left for tree in trees])
    modes = np.where(left == LEAF, "LEAF", "BRANCH_GTE").astype(object)
    sets: list[float] = []
    weights = []
    for number, (tree, start) in enumerate(zip(trees, np.cumsum([0, *sizes]), strict=False)):
        for node, bounds in sorted(tree.sets.items()):
            modes[start + node] = "BRANCH_BOUNDS"
            sets += [*bounds, np.nan]
        nodes, columns = np.nonzero((tree.left == LEAF)[:, None] & (tree.values != 0))
        weights.append(
            (np.full(len(nodes), number), nodes, np.asarray(tree.targets)[columns], tree.values[nodes, columns])
        )
    tree_ids, node_ids, targets, values = map(np.concatenate, zip(*weights, strict=True))

    def whole(parts: Any) -> list[int]:
        return list(np.concatenate(parts).astype(np.int64).tolist())

    attributes = {
        "nodes_treeids": whole([np.repeat(np.arange(len(trees)), sizes)]),
        "nodes_nodeids": whole([np.arange(size) for size in sizes]),
        "nodes_modes": modes.tolist(),
        "nodes_featureids": whole([tree.features for tree in trees]),
        "nodes_values_as_tensor": np.concatenate([tree.thresholds for tree in trees]).astype(np.float64),
        "nodes_falsenodeids": whole([left]),
        "nodes_truenodeids": whole([tree.right for tree in trees]),
        "nodes_missing_value_tracks_true": whole([tree.missing_goes_right for tree in trees]),
        "membership_values": np.array(sets, np.float64),
        "target_treeids": whole([tree_ids]),
        "target_nodeids": whole([node_ids]),
        "target_ids": whole([targets]),
        "target_weights_as_tensor": values.astype(np.float64),
        "base_values_as_tensor": np.asarray(base, np.float64),
    }
    filled: dict[str, Any] = {name: listed for name, listed in attributes.items() if len(listed)}
    graph = rows.graph
    counts = {"width": len(base), "n_targets": len(base), "refuses_missing": int(not takes_missing)}
    return graph.real(graph.op("TreeEnsembleRegressor", rows, domain=ML, **counts, **filled))


def scores_of_classes(rows: Value, trees: Sequence[Tree], base: Any, *, takes_missing: bool = True) -> Value:
    """As `sum_of_leaves`, with a score for each of two classes if the trees give one."""
    if len(base) == 1:
        return sum_of_leaves(
            rows, [tree.for_two_classes() for tree in trees], [-base[0], base[0]], takes_missing=takes_missing
        )
    return sum_of_leaves(rows, trees, base, takes_missing=takes_missing)


def in_float32(rows: Value) -> Value:
    return rows.graph.op("Cast", rows, to=rows.graph.onnx.TensorProto.FLOAT)


def _looked_up(graph: Graph, origin: int, categories: Categories, values: Any) -> Value:
    """One of `values` for each of the `probes` of a column. NaN stays a missing value, which trees can take."""
    graph.categories[origin] = categories
    values = np.asarray(values, np.float64)
    keys = [*categories.known, *([np.nan] if categories.missing else [])]
    table: dict[str, Any] = {"values_tensor": values[: len(keys)]}
    if graph.is_text[origin]:
        table["keys_strings"] = [key if isinstance(key, bytes) else str(key) for key in keys]
    else:
        table["keys_tensor"] = np.array(keys, np.float64)
    if categories.others:
        table["default_tensor"] = values[-1:]
    return graph.op("LabelEncoder", graph.read([origin]), domain=ML, **table)


def coded(graph: Graph, column: Column, known: Sequence[Any], *, others: bool) -> Column:
    """The place of a feature among some categories. Any other is missing if `others` are taken, and is else refused."""
    categories = graph.categories_of(column, known, others=others, missing=True)
    assert column.origin is not None and column.function is not None
    places = {category: place for place, category in enumerate(known)}
    cells = column.function(graph.probes(column.origin, categories))
    codes = [np.nan if is_missing(cell) else places.get(cell, np.nan) for cell in cells]
    return Column(_looked_up(graph, column.origin, categories, codes))


def matrix(graph: Graph, x: Features) -> Value:
    """As `graph.matrix`, but a category that an encoder leaves as NaN is not refused."""

    def is_looked_up(column: Column) -> bool:
        return column.value is None and column.categories is not None

    def of_encoder(column: Column) -> Value:
        assert column.origin is not None and column.function is not None and column.categories is not None
        values = column.function(graph.probes(column.origin, column.categories))
        return _looked_up(graph, column.origin, column.categories, values)

    parts: list[Value] = []
    for are_looked_up, run in itertools.groupby(x, is_looked_up):
        columns = list(run)
        parts += map(of_encoder, columns) if are_looked_up else [graph.matrix(columns)]
    return graph.concat(parts)
