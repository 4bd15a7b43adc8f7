"""Gives a graph its inputs, which makes it a model."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import DataError
from .graph import OPSETS, Declined, Graph, Value
from .rows import MATRIX, Rows


def _reads(node: Any) -> Iterator[str]:
    """With what its subgraphs read."""
    yield from node.input
    for attribute in node.attribute:
        for inner in attribute.g.node:
            yield from _reads(inner)


def _live(graph: Graph, results: list[Value]) -> set[str]:
    live = {result.name for result in results}
    for node in reversed(graph.nodes):
        if not live.isdisjoint(node.output):
            live.update(_reads(node))
    return live


def _input_names(names: list[str]) -> list[str]:
    """As skl2onnx rewrites them, unless they would then no longer tell the columns apart."""
    rewritten = [re.sub(r"^(?=\d)|[^\w+]", "_", name) for name in names]
    is_clear = len(set(rewritten)) == len(names) and all(name.strip("_") for name in rewritten)
    return rewritten if is_clear else names


@dataclass(frozen=True)
class Inputs:
    """Which of the user's columns a program takes, and in what form."""

    read: list[int]
    """Those that it computes with."""
    taken: list[int]
    """Those, and any others that only keep their places."""
    names: list[str] | None
    """The name of each one's own input. None if all lie in one matrix, and so share ciphertexts."""

    @staticmethod
    def of(graph: Graph, results: list[Value], samples: Rows) -> "Inputs":
        live = _live(graph, results)
        read = sorted({origin for name, origins in graph.reads.items() if name in live for origin in origins})
        if not read:
            raise Declined("its results depend on no column")
        if absent := [samples.names[at] for at in read if at in samples.absent]:
            given = [name for at, name in enumerate(samples.names) if at not in samples.absent]
            raise DataError(f"the samples need one column for each of {absent}, and of those in training have {given}")
        if odd := [samples.names[at] for at in read if not samples.is_number(at) and not graph.is_text[at]]:
            raise DataError(f"the columns {odd} hold neither real numbers nor text")
        everything = range(len(samples.names))
        # An input has one type.
        if any(graph.is_text[at] for at in read) or (samples.is_named and (graph.categories or any(graph.is_text))):
            taken = read if samples.is_named else list(everything)
            return Inputs(read, taken, _input_names([samples.names[at] for at in taken]))
        return Inputs(read, [at for at in everything if samples.is_number(at) or not samples.is_named], None)

    def column_names(self, samples: Rows) -> list[str]:
        return [samples.names[at] for at in self.taken] if self.names is None and samples.is_named else []

    def for_program(self, rows: Rows) -> Any:
        blank = np.zeros(len(rows))
        columns = [rows.columns[at] if at in self.read else blank for at in self.taken]
        if self.names is None:
            return np.column_stack(columns)
        return {name: column[:, None] for name, column in zip(self.names, columns, strict=True)}

    def model(self, graph: Graph, outputs: dict[str, Value]) -> bytes:
        helper = graph.onnx.helper
        types = graph.onnx.TensorProto
        live = _live(graph, list(outputs.values()))
        places = {at: place for place, at in enumerate(self.taken)}
        names = self.names or [MATRIX]
        nodes = []
        for name, origins in graph.reads.items():
            if name in live and self.names is None:
                indices = graph.constant(np.array([places[at] for at in origins]))
                live.add(indices)
                nodes.append(helper.make_node("Gather", [MATRIX, indices], [name], name, axis=1))
            elif name in live:
                parts = [names[places[at]] for at in origins]
                joins = {"axis": 1} if len(parts) > 1 else {}
                nodes.append(helper.make_node("Concat" if joins else "Identity", parts, [name], name, **joins))
        nodes += [node for node in graph.nodes if not live.isdisjoint(node.output)]
        nodes += [helper.make_node("Identity", [value.name], [name]) for name, value in outputs.items()]
        if self.names is None:
            declared = [helper.make_tensor_value_info(MATRIX, types.DOUBLE, [1, len(self.taken)])]
        else:
            kinds = [types.STRING if graph.is_text[at] and at in self.read else types.DOUBLE for at in self.taken]
            declared = [helper.make_tensor_value_info(*both, [1, 1]) for both in zip(names, kinds, strict=True)]
        results = [helper.make_empty_tensor_value_info(name) for name in outputs]
        constants = [constant for name, constant in graph.constants.items() if name in live]
        whole = helper.make_graph(nodes, "estimator", declared, results, constants)
        opsets = [helper.make_opsetid(domain, version) for domain, version in OPSETS.items()]
        return bytes(helper.make_model(whole, opset_imports=opsets).SerializeToString())

    def avoiding(self, outputs: list[str]) -> "Inputs":
        """With no input that is named as an output is. A column is still found under its name with a `_` more."""
        if self.names is None:
            return self
        return Inputs(self.read, self.taken, [f"{name}_" if name in outputs else name for name in self.names])
