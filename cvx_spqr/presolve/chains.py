"""Drawdowns and running peaks that are written as a chain of constraints from day to day."""

from collections.abc import Iterator
from functools import cache, partial
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvx_spqr.modeling.constants import kind
from cvx_spqr.modeling.drawdown import Drawdown
from cvx_spqr.modeling.probe import Probe
from cvx_spqr.modeling.trees import Point, flattened, sides, walk
from cvx_spqr.presolve.algebra import (
    Decomposer,
    NotLinear,
    is_vector,
    require,
    shaped,
    times,
    variables_in,
)
from cvx_spqr.presolve.rewrite import ParametersRead
from cvx_spqr.presolve.slacks import declared_floor, largest, limits_of, probed, readers
from cvx_spqr.presolve.substitution import Attempt, Substitution, roots, substituted
from cvx_spqr.runtime.tuning import tuning


class _Part(NamedTuple):
    """A constraint `factors * v[entries] >= rest`, or the same with `==`."""

    constraint: cp.Constraint
    entries: np.ndarray
    factors: np.ndarray
    rest: cp.Expression | None
    is_equality: bool


class ReplaceChains(Substitution):
    """Takes `v[1:] >= v[:-1] + steps` for a `drawdown` or, without steps, for a `cummax`."""

    name = "chain"
    # Each day of a drawdown reads all the days before it. A link of the chain reads two.
    suits_batches = False

    def attempts(self, problem: cp.Problem, read: ParametersRead) -> Iterator[Attempt]:
        lengths = {constraint.size + 1 for constraint in problem.constraints}
        long = [v for v in variables_in(*roots(problem)).values() if v.size >= tuning.fewest_slacks]
        by_variable = cache(lambda: readers(problem))
        for variable in (v for v in long if is_vector(v) and v.size in lengths):
            constraints = by_variable().get(variable.id, [])
            for chain in (c for c in constraints if c.size == variable.size - 1):
                others = [c for c in constraints if c is not chain]
                yield partial(self._replaced, problem, variable, chain, others, read)

    def _replaced(
        self,
        problem: cp.Problem,
        variable: cp.Variable,
        chain: cp.Constraint,
        others: list[cp.Constraint],
        read: ParametersRead,
    ) -> cp.Problem:
        decompose, parts = Decomposer([variable], read), sides(chain)
        if parts is None or parts[2]:
            raise NotLinear
        found = decompose.compared(*parts[:2], chain)
        factors = found.jacobian.diagonal()
        require((factors > 0).all() and np.array_equal(found.jacobian.diagonal(1), -factors))
        require(found.jacobian.count_nonzero() == 2 * chain.size)
        if found.rest is None or (found.rest.is_constant() and decompose.is_zero(found.rest)):
            return self._running_peak(problem, variable, (chain, factors), others, decompose)
        returns = times(-1 / factors, flattened(probed(chain, found.rest)))
        return self._drawdown(problem, variable, (chain, factors), returns, others, decompose)

    def _running_peak(
        self,
        problem: cp.Problem,
        variable: cp.Variable,
        link: tuple[cp.Constraint, np.ndarray],
        others: list[cp.Constraint],
        decompose: Decomposer,
    ) -> cp.Problem:
        limits = limits_of(decompose, variable, others, 1.0)
        require(limits)
        levels = Probe(
            flattened(largest([limit.value for limit in limits] + declared_floor(variable, 1.0)))
        )
        require(levels.is_pwl())
        peaks = Probe(cp.cummax(levels))
        value, (chain, factors) = shaped(peaks, variable.shape), link
        result = substituted(
            problem, {id(variable): value}, [chain, *(limit.constraint for limit in limits)]
        )

        def duals(dual: Point, *_: object) -> None:
            # What later days want of the peak, and no later level has given, passes down the chain.
            unmet = np.zeros(variable.size) + dual.get(peaks.id, 0.0) - dual.get(levels.id, 0.0)
            dual[chain.id] = np.maximum(np.cumsum(unmet[::-1])[::-1][1:], 0) / factors

        self.record_value(variable, value, duals)
        return result

    def _drawdown(
        self,
        problem: cp.Problem,
        variable: cp.Variable,
        link: tuple[cp.Constraint, np.ndarray],
        returns: cp.Expression,
        others: list[cp.Constraint],
        decompose: Decomposer,
    ) -> cp.Problem:
        size, (chain, factors) = variable.size, link
        floors, starts = _floors_and_starts(decompose, others)
        floored = np.zeros(size, bool)
        if declared := declared_floor(variable, 1.0):
            require(not np.any(declared[0].value))
            floored[:] = True
        for floor in floors:
            floored[floor.entries] = True
        require(floored.all() and len(starts) <= 1)
        require(not (starts and any(floor.is_equality for floor in floors)))
        if starts:
            first = times(-1 / starts[0].factors, probed(starts[0].constraint, starts[0].rest))
            returns = cp.hstack([shaped(first, (1,)), returns])
        require(returns.is_pwl())  # unused falls go, and so would the domain of their returns
        falls = Probe(Drawdown(returns))
        head = Probe(cp.Constant(np.zeros(1)))
        value = shaped(falls if starts else cp.hstack([head, falls]), variable.shape)
        replaced = {id(variable): value}
        for node in walk(roots(problem)) if not starts else ():
            if kind(node) == "index" and node.args[0] is variable and node.size == size - 1:
                places = node.numeric([np.arange(size).reshape(variable.shape)])
                if np.array_equal(np.ravel(places), np.arange(1, size)):
                    replaced[id(node)] = shaped(falls, node.shape)
        removed = [chain, *(part.constraint for part in floors + starts)]
        result = substituted(problem, replaced, removed)

        def duals(dual: Point, *_: object) -> None:
            # The floors take whatever of a day's price the chain does not carry on.
            wanted = [np.zeros(part.size) + dual.get(part.id, 0.0) for part in (head, falls)]
            unmet = np.concatenate(wanted[bool(starts) :])
            carried = np.ravel(dual.get(chain.id, 0.0)) * factors
            unmet += np.append(carried, 0) - np.append(0, carried)
            for start in starts:
                unmet[0] -= np.sum(dual.get(start.constraint.id, 0.0)) * start.factors[0]
            for floor in sorted(floors, key=lambda floor: not floor.is_equality):
                share = unmet[floor.entries] / floor.factors
                dual[floor.constraint.id] = share if floor.is_equality else np.maximum(share, 0)
                unmet[floor.entries] = 0.0

        self.record_value(variable, value, duals)
        return result


def _floors_and_starts(
    decompose: Decomposer, constraints: list[cp.Constraint]
) -> tuple[list[_Part], list[_Part]]:
    """The floors of zero, `v[0] == 0` among them, and any other lower limits of the first day."""
    floors, starts = [], []
    for constraint in constraints:
        parts, is_alone = sides(constraint), len(variables_in(constraint)) == 1
        if parts is None or not (is_alone or constraint.size == 1):
            continue
        try:
            found = decompose.compared(*parts[:2], constraint)
        except NotLinear:
            continue
        rows, entries = found.jacobian.nonzero()
        if (
            not np.array_equal(rows, np.arange(constraint.size))
            or np.unique(entries).size < rows.size
        ):
            continue
        part = _Part(constraint, entries, -found.jacobian[rows, entries], found.rest, parts[2])
        is_first = entries.tolist() == [0]
        if not (is_first if part.is_equality else (part.factors > 0).all()):
            continue
        if is_alone and decompose.is_zero(found.rest):
            floors.append(part)
        elif is_first and not part.is_equality:
            starts.append(part)
    return floors, starts
