"""Encoders of categories. Each is asked what it gives for every category, so all its settings are honoured."""

import dataclasses
import functools
import importlib
from typing import Any

import numpy as np

from .._cells import missing_cells, to_numpy
from .graph import Categories, Cells, Column, Declined, Features, Graph, Value, is_missing, stranger
from .steps import transformer

# The importer takes a missing value for a category that is spelled so, unless `nan` is one too.
_WORDS_FOR_MISSING = {"None", "<NA>", "NaT", ""}


@dataclasses.dataclass(frozen=True)
class _Encoding:
    """What an encoder does with one of its features."""

    encoder: Any
    feature: int
    outputs: slice

    def table(self, cells: Cells) -> Any:
        """A sparse matrix with a row for each cell."""
        rows = np.tile(np.array([own[0] for own in self.encoder.categories_], object), (len(cells), 1))
        rows[:, self.feature] = cells
        # A DataFrame between two steps may have turned None into NaN.
        for blank in filter(is_missing, self.encoder.categories_[self.feature]):
            rows[missing_cells(cells), self.feature] = blank
        encoded = self.encoder.transform(rows)
        sparse = importlib.import_module("scipy.sparse")
        return sparse.csc_matrix(encoded if sparse.issparse(encoded) else to_numpy(encoded))[:, self.outputs]

    def output(self, at: int, cells: Cells) -> Cells:
        return to_numpy(self.table(cells)[:, at]).reshape(-1)

    def takes(self, cell: Any) -> bool:
        try:
            self.table(np.array([cell], object))
        except ValueError:
            return False
        return True

    def categories(self, graph: Graph, column: Column) -> Categories:
        listed = self.encoder.categories_[self.feature]
        if listed.dtype.kind in "Mm":
            raise Declined("its categories are dates", "give them as text or as numbers")
        known = [cell for cell in listed.tolist() if not is_missing(cell)]
        if any(isinstance(cell, int) and abs(cell) >= 2**53 for cell in known):
            raise Declined("a category is past 2^53, where floats run together", "give such numbers as text")
        blanks = [cell for cell in listed.tolist() if is_missing(cell)]
        if len(blanks) > 1:
            raise Declined("it tells None from NaN", "train with one of them for all missing values")
        if column.origin is not None and blanks == [None]:
            graph.missing_cells[column.origin] = None
        others = self.takes(stranger(known))
        if column.source is not None and not blanks and "nan" in known:
            # `astype(str)` has made a word of what was missing.
            graph.missing_cells[column.source] = "nan"
            return Categories(tuple(known), missing=False, others=others)
        missing = bool(blanks) or (others and not _WORDS_FOR_MISSING.isdisjoint(known))
        return graph.categories_of(column, known, others=others, missing=missing)


def _encodings(encoder: Any) -> list[_Encoding]:
    count = len(encoder.categories_)
    widths = getattr(encoder, "_n_features_outs", None) or [len(encoder.get_feature_names_out()) // count] * count
    ends = np.cumsum(widths)
    return [_Encoding(encoder, at, slice(ends[at] - widths[at], ends[at])) for at in range(count)]


def _encoded(graph: Graph, origin: int, categories: Categories, table: Any) -> Value:
    """Where each output is one category's indicator, no matrix is needed. It could have billions of entries."""
    table.eliminate_zeros()
    indicators = table.shape[0] - categories.others
    if (np.diff(table.indptr) == 1).all() and (table.data == 1).all() and (table.indices < indicators).all():
        return graph.one_hot(origin, categories).take(table.indices)
    return graph.tabulated(origin, categories, table.toarray())


@transformer(*(f"sklearn.preprocessing.{kind}Encoder" for kind in ["OneHot", "Ordinal", "Target"]))
def encoder(graph: Graph, step: Any, x: Features) -> Features:
    result = []
    for column, encoding in zip(x, _encodings(step), strict=True):
        if column.is_flag:
            when_off, when_on = encoding.table(np.array([0, 1], object)).toarray()
            result += (graph.matrix([column]) @ (when_on - when_off) + when_off).columns()
            continue
        categories = encoding.categories(graph, column)
        assert column.origin is not None and column.function is not None
        table = encoding.table(column.function(graph.probes(column.origin, categories)))
        # A single output may be NaN for some category, which a later imputer or a tree can still take.
        value = _encoded(graph, column.origin, categories, table) if table.shape[1] > 1 else None
        known = dataclasses.replace(column, categories=categories)
        result += [known.then(functools.partial(encoding.output, at), value, at) for at in range(table.shape[1])]
    return result
