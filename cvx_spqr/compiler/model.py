"""A cvxpy problem as a Program, and the program's answer in the problem's terms."""

import copy
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvx_spqr.compiler import (
    affine_rules,
    convex_rules,
    layout,
    logarithm_rules,
    measure_rules,
    scan_rules,
)
from cvx_spqr.compiler.builder import Builder, unsupported
from cvx_spqr.compiler.row_scales import row_factors
from cvx_spqr.compiler.zero_caps import sharpened
from cvx_spqr.modeling import constants
from cvx_spqr.modeling.atoms import Recognised
from cvx_spqr.modeling.probe import Probe
from cvx_spqr.modeling.trees import attributes, sides, walk
from cvx_spqr.program import operators as ops
from cvx_spqr.program.functions.dual_sets import Cone
from cvx_spqr.program.functions.linear import Total
from cvx_spqr.program.graph import Affine, Node, Program, stack
from cvx_spqr.program.measures.tail import Tail
from cvx_spqr.program.simplify import batched, fold_products, folded
from cvx_spqr.risk.checks import require_finite
from cvx_spqr.runtime.tuning import tuning

RULES = (
    affine_rules.RULES
    | convex_rules.RULES
    | logarithm_rules.RULES
    | measure_rules.RULES
    | scan_rules.RULES
    | {Probe: Builder.probe}
)

_ATTRIBUTES = {"nonneg", "nonpos", "pos", "neg", "bounds"}
# An inequality with a row for each scenario is a cap on its worst row, which has a working set.
_SCENARIO_ROWS = 5000
_NO_ROWS = Affine(0, {})


@dataclass
class _Block:
    """Rows of the cone, and the user's constraint that they come from, if any."""

    z: Affine
    size: Any = 0.0
    equality: bool = False
    constraint: Any = None
    kept: np.ndarray | None = None
    worst_of: Any = None
    factors: np.ndarray | None = None


class Model:
    """Compiles one problem, again after each change of its Parameters."""

    def __init__(self, problem: cp.Problem, *, merges_levels: bool = True) -> None:
        self.variables = problem.variables()
        self.sense = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
        self._objective = problem.objective.args[0]
        # A constraint that is listed twice has one dual value, and so counts once.
        self._constraints = list({id(c): c for c in problem.constraints}.values())
        for variable in self.variables:
            _check_attributes(variable)
        self._build = Builder(self.variables, RULES, merges_levels=merges_levels)
        self._blocks: list[_Block] = []
        self._factors: dict[Hashable, np.ndarray | None] = {}
        nodes = list(walk([self._objective, *self._constraints]))
        self._atom_ids = {(id(n), 0): n.id for n in nodes if isinstance(n, Recognised)}
        self.probes = {node.id: node.shape for node in nodes if isinstance(node, Probe)}

    def compile(self, checkpoint: Callable[[], None] = lambda: None) -> Program:
        """The program at the Parameters' present values. `checkpoint` may raise to give up."""
        self._build.checkpoint = checkpoint
        self._build.forget_changeable()
        return batched(folded(self._graph()))

    def _graph(self) -> Program:
        build = self._build
        objective = build(self._objective).mapped(self.sense)
        blocks = [self._block(constraint) for constraint in self._constraints]
        blocks += [block for variable in self.variables for block in self._bounds(variable)]
        domains = ((name, z) for name, z in build.domains.items() if z.size)
        blocks += [self._capped(_Block(-z), ("domain", name)) for name, z in domains]
        self._blocks = blocks
        z = stack([fold_products(block.z) for block in blocks])
        lengths = [block.z.size for block in blocks]
        equality = np.repeat([block.equality for block in blocks], lengths).astype(bool)
        sizes = np.concatenate([[], *(ops.full(block.size, block.z.size) for block in blocks)])
        roots = Node(Total(1.0, 1), objective, "objective"), Node(Cone(equality), z, "constraints")
        program = Program(build.x, *roots, sizes, *_box(z, equality, build.x))
        if len(program.nodes) > tuning.most_tails:
            program = measure_rules.with_levels_merged(build, program, self._atom_ids)
        return program

    def probed(self, gradient: Callable[[Program, Node], np.ndarray]) -> dict[int, np.ndarray]:
        """Each probe's derivative by its id, from a second program in which they can be shifted."""
        twin, ends = copy.copy(self), np.cumsum([0, *map(math.prod, self.probes.values())]).tolist()
        build = twin._build = Builder(
            self.variables, RULES, merges_levels=self._build.merges_levels
        )
        build.shifts = shifts = Node.variables(ends[-1])
        build.shifted = dict(zip(self.probes, map(slice, ends, ends[1:]), strict=False))
        found = gradient(twin._graph(), shifts)
        return {key: found[build.shifted[key]].reshape(shape) for key, shape in self.probes.items()}

    def _block(self, constraint: Any) -> _Block:
        parts = sides(constraint)
        if parts is None:
            raise unsupported(f"a constraint of type {constants.kind(constraint)}")
        left, right, is_equality = parts
        shape = constraint.expr.shape
        block = _Block(Affine(constraint.expr.size, {}), 0.0, is_equality, constraint)
        limit: Any = 0.0
        for sign, side in ((1.0, left), (-1.0, right)):
            if side.is_constant():
                limit = limit - sign * constants.flat(np.broadcast_to(constants.array(side), shape))
            else:
                block.z += layout.broadcast(self._build(side), side.shape, shape).mapped(sign)
        _limit(block, limit)
        if not is_equality:
            block.z = sharpened(block.z) or block.z
        return self._capped(block, (id(constraint), 0))

    def _capped(self, block: _Block, name: Hashable) -> _Block:
        """The block as a cap on its worst row, if it has a row for each scenario."""
        if not block.equality and block.z.size >= max(_SCENARIO_ROWS, 10 * self._build.x.size):
            key = name, block.z.size  # infinite limits drop rows, and so outdate a saved band
            if block.constraint is not None:
                if self._build.shifts is None:  # the probes' program takes those of the solve
                    self._factors[name] = row_factors(block.z, self._build.x)
                if (factors := self._factors[name]) is not None:
                    block.z, block.factors = block.z.mapped(factors), factors
            block.z = Node(Tail(block.z.size, 1.0), block.z, key).output
            block.worst_of, block.size = key, float(np.max(block.size))
        return block

    def _bounds(self, variable: cp.Variable) -> list[_Block]:
        low, high = (
            constants.array(b) if isinstance(b, cp.Expression) else np.asarray(b, float)
            for b in variable.bounds or (-np.inf, np.inf)
        )
        if variable.is_nonneg():
            low = np.maximum(low, 0)
        if variable.is_nonpos():
            high = np.minimum(high, 0)
        blocks = []
        for sign, bound in ((-1.0, low), (1.0, high)):
            if np.any(sign * bound != np.inf):
                blocks.append(_Block(self._build(variable).mapped(sign)))
                _limit(blocks[-1], sign * constants.flat(np.broadcast_to(bound, variable.shape)))
        return blocks

    def point(self) -> np.ndarray | None:
        """The variables' present values, if they all have finite ones."""
        if any(variable.value is None for variable in self.variables):
            return None
        x = np.concatenate([[], *(np.ravel(variable.value) for variable in self.variables)])
        return x if np.isfinite(x).all() else None

    def primal(self, x: np.ndarray) -> dict[int, np.ndarray]:
        places = self._build.places
        return {v.id: x[places[v.id]].reshape(v.shape).copy() for v in self.variables}

    def wants_weights(self, key: Hashable) -> bool:
        """Whether `dual` has a use for the weights of the tail with this key."""
        users = self._blocks[: len(self._constraints)]
        return key in self._atom_ids or any(block.worst_of == key for block in users)

    def dual(
        self, multipliers: np.ndarray, weights: dict[Any, np.ndarray]
    ) -> dict[int, np.ndarray]:
        """Each constraint's dual value and, by its atom's id, each superquantile's weights."""
        duals = {atom_id: weights[key] for key, atom_id in self._atom_ids.items() if key in weights}
        start = 0
        for block in self._blocks[: len(self._constraints)]:
            values = multipliers[start : start + block.z.size]
            start += block.z.size
            dual = np.zeros(block.constraint.expr.size)
            rows = np.arange(dual.size) if block.kept is None else block.kept
            dual[rows] = values * (weights[block.worst_of] if block.worst_of else 1)
            dual[rows] *= 1.0 if block.factors is None else block.factors
            duals[block.constraint.id] = dual.reshape(block.constraint.expr.shape)
        return duals

    def zero_dual(self) -> dict[int, np.ndarray]:
        shapes = {constraint.id: constraint.expr.shape for constraint in self._constraints}
        return {key: np.zeros(shape) for key, shape in (shapes | self.probes).items()}


def _check_attributes(variable: cp.Variable) -> None:
    if others := attributes(variable) - _ATTRIBUTES:
        solver = "HIGHS" if others & {"boolean", "integer"} else "CLARABEL"
        raise unsupported(f"the attribute {min(others)} of the variable {variable.name()}", solver)


def _limit(block: _Block, limit: Any) -> None:
    """Subtract the constant side from a block, dropping the rows that it leaves unbounded."""
    if not np.isfinite(limit).all():
        limit = ops.full(limit, block.z.size)
        require_finite(limit if block.equality else np.where(np.isinf(limit), 0, limit), "A bound")
        block.kept = np.flatnonzero(limit < np.inf)
        # No point is below minus infinity, and such a row becomes 1 <= 0.
        possible = limit[block.kept] > -np.inf
        block.z = block.z.gathered(block.kept).mapped(1.0 * possible) if possible.size else _NO_ROWS
        limit = np.where(possible, limit[block.kept], -1.0)
    block.z += Affine(block.z.size, {}, -limit)
    block.size = abs(limit)


def _box(z: Affine, equality: np.ndarray, x: Node) -> tuple[np.ndarray, np.ndarray]:
    """The bounds given by those constraints that involve one variable and nothing else."""
    lower, upper = np.full(x.size, -np.inf), np.full(x.size, np.inf)
    if x in z.terms:
        single = np.flatnonzero(z.reads_one(x))
        rows, columns, factors = ops.nonzeros(ops.take(z.terms[x], single, x.size))
        bounds = -ops.full(z.offset, z.size)[single[rows]] / factors + 0.0
        both = equality[single[rows]]
        np.maximum.at(lower, columns[both | (factors < 0)], bounds[both | (factors < 0)])
        np.minimum.at(upper, columns[both | (factors > 0)], bounds[both | (factors > 0)])
    return lower, upper
