"""Newton steps towards a narrow band, for an exact solver to which every row is dear.

The rows of a wide band act together like a smooth function. Its second-order model has as many
rows as there are variables, and moves the point about as well. Nothing here bears on the proof.
"""

from collections.abc import Hashable
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvx_spqr.evidence.iterate import Iterate
from cvx_spqr.program import hessian
from cvx_spqr.program import operators as ops
from cvx_spqr.program.functions.dual_sets import Interval
from cvx_spqr.program.functions.function import Dualised, Local
from cvx_spqr.program.functions.smooth import QuadraticForm
from cvx_spqr.program.graph import Affine, Node, Program, ordered, stack
from cvx_spqr.program.measures.measure import RiskMeasure
from cvx_spqr.program.tape import Tape, Vectors
from cvx_spqr.runtime.tuning import tuning
from cvx_spqr.sampling.bands import Band
from cvx_spqr.sampling.working_set import Reduction, WorkingSet
from cvx_spqr.solve.certified_loop import Engine


def _ranked(program: Program, key: Hashable) -> list[Node]:
    """The nodes whose inputs chose a band: a measure itself, or the kinks that a sum adds up."""
    node = next((node for node in program.nodes if node.key == key), None)
    if node is None or isinstance(node.function, RiskMeasure):
        return [node] if node else []
    parts = ordered(node.input.terms, {program.x})
    return [p for p in parts if isinstance(p.function, Dualised) and p.size == node.input.size]


def quadratic_model(here: Reduction, curved_rows: int) -> Program | None:
    """A program of constraints, with its first rows smoothed and expanded around a point."""
    program, x = here.program, here.iterate.x
    ranked = {node for key in here.bands for node in _ranked(program, key)}
    tape, root = Tape([program.constraints], [program.x]), program.constraints
    smoothings: Vectors = {}

    def smoothed(node: Node, z: np.ndarray) -> Local:
        function = node.function
        if node is root or not isinstance(function, Dualised):
            return function.exact(z)
        if node in ranked or isinstance(function, RiskMeasure):
            # The slope of `abs` turns by two. Half the curvature would make the steps oscillate.
            turn = 1 - function.low if isinstance(function, Interval) else 1.0
            span = np.full(z.size, _width(z) / turn)
        else:
            span = np.full(z.size, np.quantile(np.abs(z), 0.1))
        if not span[0] > 0:
            return function.exact(z)
        smoothings[node] = function.smoothing(z, span)
        return function.smoother(function.neutral(z.size), smoothings[node])(z)

    direct = tape.direct(x)
    sides, trace = tape.forward(direct).inputs[root], tape.forward(direct, smoothed)
    step, rows = Affine(x.size, {program.x: 1.0}, -x), []
    for row in range(curved_rows):
        trace.slopes[root] = 1.0 * (np.arange(root.size) == row)
        adjoints = tape.backward(trace, {root: np.ones(root.size)})
        local = hessian.curvatures(tape, trace, adjoints, smoothings.get)
        matrix = hessian.matrix(tape, trace, local, np.inf)
        if not np.isfinite(matrix.sum() + adjoints[program.x].sum() + sides[row]):
            return None
        model = step.mapped(adjoints[program.x][None]) + Affine(1, {}, float(sides[row]))
        rows.append(model + Node(QuadraticForm(matrix), step).output if matrix.any() else model)
    if curved_rows < root.size:
        rest = root.input.gathered(slice(curved_rows, root.size))
        read = {node: op for node, op in rest.terms.items() if ops.row_counts(op).any()}
        rows.append(Affine(rest.size, read, rest.offset))
    return replace(program, constraints=root.reading(stack(rows)))


def approach(working_set: WorkingSet, engine: Engine, start: Reduction, links: int) -> Reduction:
    """The narrowest reduction that steps on models lead to. They stop at a failure or a stall."""
    here, least, idle = start, working_set.least_half_width, 0
    for _ in range(tuning.newton_steps if working_set.program.x.size <= tuning.newton_width else 0):
        is_narrow = all(band.half_width <= 2 * least for band in here.bands.values())
        if (is_narrow and not here.is_sample) or idle == tuning.newton_patience:
            break
        program = here.program if here.is_sample else quadratic_model(here, links)
        if program is None:
            break
        engine.load(replace(here, program=program, is_sample=True), working_set.columns)
        trial = engine.solve(0.0)
        if trial.status != cp.OPTIMAL or trial.iterate is None:
            break
        half_widths = {
            key: _next_half_width(here, key, trial.iterate.x)
            if here.bands
            else node.input.size // 10
            for key, node in working_set.nodes.items()
        }
        bands = {
            key: Band(max(half_width, least), stratified=False)
            for key, half_width in half_widths.items()
        }
        is_same = all(band.half_width == bands[key].half_width for key, band in here.bands.items())
        idle = idle + 1 if is_same and here.bands else 0
        here = working_set.around(Iterate(trial.iterate.x), bands)
    return here


def _next_half_width(here: Reduction, key: Hashable, x: np.ndarray) -> int:
    """A band narrows as far as the step has moved its rows, beside the distance between them."""
    tape, half_width = (
        Tape([here.program.constraints], [here.program.x]),
        here.bands[key].half_width,
    )
    if not (nodes := _ranked(here.program, key)):
        return half_width // tuning.exact_narrowing
    before, after = (tape.forward(tape.direct(point)).inputs for point in (here.iterate.x, x))
    moved = max(np.std(after[n] - before[n]) / (_width(before[n]) or np.inf) for n in nodes)
    return int(
        half_width * np.clip(np.nan_to_num(2 * moved, nan=1.0), 1 / (2 * tuning.exact_narrowing), 1)
    )


def _width(losses: np.ndarray) -> float:
    """The range of a band's losses, were they spread evenly."""
    return float(2 * np.ptp(np.quantile(losses, [0.25, 0.75])))
