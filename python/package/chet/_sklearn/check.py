"""Compares an imported model with the estimator itself, and finds the step at which they part."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _native
from .._cells import to_numpy
from .._errors import Error, ModelError
from .._exported import EXPORT_SHARE, Allowance, InTheClear, model_errors, quietly
from .graph import Declined, Graph
from .inputs import Inputs
from .outputs import LABEL, Output, scores_of
from .rows import Rows, made_rows

_ROWS_AT_ONCE = 512
# An estimator refuses all rows if it cannot take one. Made rows are then tried in halves, this many times over.
_HALVINGS = 4


@dataclass(frozen=True)
class Check:
    estimator: Any
    """A copy of the user's."""
    graph: Graph
    inputs: Inputs
    outputs: list[Output]
    samples: Rows
    given: Any
    """The samples in the user's own table, whose types of cells the estimator may tell apart. None if there is none."""
    last_step: str
    """What is blamed if no transformer is."""

    def __call__(self, imported: _native.Program, max_error: float | None) -> float:
        """Gives the part of the error that the export has used up."""
        program = InTheClear(imported)
        outputs = [output for output in self.outputs if output.name in program.outputs and output.truth is not None]
        departure = self.graph.departure if any(output.name != LABEL for output in outputs) else 0
        if departure > EXPORT_SHARE * (max_error or 0):
            raise ModelError(
                f"cannot compile the {self.last_step}: its probabilities can be followed only to within {departure}\n"
                f"  = help: give a max_error of {departure / EXPORT_SHARE} or more, or only_output={LABEL!r}"
            )
        with quietly():
            truths = self._truths_of_samples(outputs)
            allowances = {name: Allowance(truth, max_error) for name, truth in truths.items() if name != LABEL}
            for places, got in self._run(program, self.samples):
                wanted = {name: truth[places] for name, truth in truths.items()}
                self._compare("one of the samples", self.samples.take(places), got, wanted, allowances)
            for kind, rows in made_rows(self.samples, self.graph, self.inputs.read):
                for places, answers in self._run(program, rows):
                    for taken, wanted in self._answered(outputs, rows, places, _HALVINGS):
                        got = {name: answers[name][np.searchsorted(places, taken)] for name in wanted}
                        self._compare(kind, rows.take(taken), got, wanted, allowances)
        return max([departure, *(allowance.spent for allowance in allowances.values())])

    def _run(self, program: InTheClear, rows: Rows) -> Iterator[tuple[Any, dict[str, Any]]]:
        """The places of the rows that the program answers, and its answers, a few at a time."""
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            answers, is_answered = program.run(self.inputs.for_program(rows.take(slice(start, start + _ROWS_AT_ONCE))))
            if is_answered.any():
                yield start + np.flatnonzero(is_answered), {name: own[is_answered] for name, own in answers.items()}

    def _truths_of_samples(self, outputs: list[Output]) -> dict[str, Any]:
        # The user's table may lack columns that the estimator asks for and drops.
        with contextlib.suppress(Exception):
            if self.given is not None:
                results = {own.name: own.truth(self.estimator, self.given.copy()) for own in outputs if own.truth}
                return {name: to_numpy(result).reshape(len(self.samples), -1) for name, result in results.items()}
        with model_errors(f"run the {type(self.estimator).__name__} on the samples"):
            return self._truths(outputs, self.samples)

    def _ask(self, method: Callable[[Any, Any], Any], rows: Rows) -> Any:
        given = rows.for_estimator(self.estimator, self.graph)
        return to_numpy(method(self.estimator, given)).reshape(len(rows), -1)

    def _truths(self, outputs: list[Output], rows: Rows) -> dict[str, Any]:
        return {output.name: self._ask(output.truth, rows) for output in outputs if output.truth is not None}

    def _answered(self, outputs: list[Output], rows: Rows, places: Any, halvings: int) -> Iterator[tuple[Any, Any]]:
        """The estimator's results, for as many of these rows as it takes."""
        if len(places) == 0:
            return
        try:
            truths = self._truths(outputs, rows.take(places))
        except Exception:  # noqa: BLE001 - An estimator may raise anything, and then has no answer to compare with.
            for half in np.array_split(places, 2) if halvings and len(places) > 1 else []:
                yield from self._answered(outputs, rows, half, halvings - 1)
        else:
            yield places, truths

    def _compare(self, kind: str, rows: Rows, got: Any, wanted: Any, allowances: dict[str, Allowance]) -> None:
        for name, truth in wanted.items():
            if got[name].shape != truth.shape:
                raise self._error(rows.take([0]), f"has {got[name].shape[1]} values in `{name}` for {truth.shape[1]}")
            if name == LABEL:
                is_wrong = self._wrong_labels(rows, got[name], truth)
            else:
                is_wrong = allowances[name].exceeded(got[name], truth)
            if is_wrong.any():
                row, column = np.argwhere(is_wrong)[0]
                found = f"{_shown(got[name][row, column])} for {_shown(truth[row, column])}"
                raise self._error(rows.take([row]), f"gives {found} in `{name}`, on {kind}")

    def _wrong_labels(self, rows: Rows, got: Any, wanted: Any) -> Any:
        """Rounding decides between two classes that the estimator scores alike."""
        if got.dtype == object:
            wanted = np.frompyfunc(_text, 1, 1)(wanted)
        is_wrong = np.asarray(got != wanted)
        if not is_wrong.any() or got.shape[1] != 1:
            return is_wrong
        classes = [_text(name) if got.dtype == object else name for name in getattr(self.estimator, "classes_", [])]
        methods = {"decision_function": scores_of, "predict_proba": lambda whole, given: whole.predict_proba(given)}
        method = next((own for name, own in methods.items() if hasattr(self.estimator, name)), None)
        scores = np.empty((0, 0)) if method is None else self._ask(method, rows)
        if scores.shape != (len(rows), len(classes)):
            return is_wrong
        tie = Allowance(scores, 0)
        for row in np.flatnonzero(is_wrong):
            if got[row, 0] in classes:
                own, other = (scores[row, classes.index(labels[row, 0])].reshape(1, 1) for labels in (got, wanted))
                is_wrong[row] = tie.exceeded(own, other)[0]
        return is_wrong

    def _error(self, row: Rows, finding: str) -> ModelError:
        return ModelError(
            f"cannot compile the {self._culprit(row)}: its export {finding}\n"
            "  = help: replace that step, or apply it before encryption or after decryption"
        )

    def _culprit(self, row: Rows) -> str:
        """The first transformer whose result for this row is not that of the graph."""
        seen: dict[int, Any] = {}

        def record(step: Any, transform: Any, *arguments: Any, **options: Any) -> Any:
            result = transform(*arguments, **options)
            seen[id(step)] = to_numpy(result).copy()
            return result

        for step, _, _ in self.graph.transformed:
            vars(step)["transform"] = functools.partial(record, step, step.transform)
        self._truths(self.outputs[:1], row)
        for step, title, features in self.graph.transformed:
            # A step that leaves text or a missing value has nothing to compare.
            with contextlib.suppress(Declined, Error, KeyError, ValueError):
                model = self.inputs.model(self.graph, {"/result": self.graph.matrix(features)})
                answers, _ = InTheClear(_native.Program(model)).run(self.inputs.for_program(row))
                wanted = seen[id(step)].astype(np.float64)
                if (
                    answers["/result"].shape != wanted.shape
                    or Allowance(wanted, None).exceeded(answers["/result"], wanted).any()
                ):
                    return title
        return self.last_step


def _text(label: Any) -> str:
    return label.decode(errors="replace") if isinstance(label, bytes) else str(label)


def _shown(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float | np.floating) else _text(value)
