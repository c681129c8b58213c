"""Every use of cvxpy's non-public API, so that a new cvxpy release needs one file checked."""

import contextlib
import contextvars
import copy
import dataclasses
import functools
import importlib
import inspect
import pickle
import sys
import types
import warnings
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvx_spqr.modeling.outcome import Outcome

Canonicalizer = Callable[..., tuple[cp.Expression, list[cp.Constraint]]]

_LIBRARIES = ("cvxpy", "cvx_spqr")
_CONE_RULES = "cvxpy.reductions.dcp2cone.canonicalizers"
_QP_RULES = "cvxpy.reductions.qp2quad_form.canonicalizers"  # a separate chain in cvxpy 1.7
_RESULT_FIELDS = (
    "_value",
    "_status",
    "_solution",
    "_solver_stats",
    "_compilation_time",
    "_solve_time",
)
# These steer cvxpy's own compiler and log, which our solvers do not use.
_IGNORED_KEYWORDS = ("bibtex", "canon_backend", "use_quad_obj")


class Solve(Protocol):
    """A solver: it reads the problem and leaves all writing to the hook."""

    def __call__(
        self, problem: cp.Problem, *, warm_start: bool, verbose: bool, options: dict[str, Any]
    ) -> Outcome: ...


def _internal(module: str, name: str) -> Any:
    return getattr(importlib.import_module(module), name)


def _warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the nearest line that belongs to neither cvxpy nor this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def _hooking(feature: str) -> Iterator[None]:
    """Turn a change in cvxpy's internals into a warning, so that the import survives."""
    try:
        yield
    except (ImportError, AttributeError, TypeError) as error:
        _warn(
            f"cvx_spqr cannot provide {feature} with cvxpy {cp.__version__}, whose internals "
            f"have changed ({error}). Upgrade cvx_spqr or install an earlier cvxpy. "
            "The rest of cvxpy is unaffected.",
            RuntimeWarning,
        )


@contextlib.contextmanager
def refusing_deep_nesting(error: type[Exception]) -> Iterator[None]:
    """cvxpy analyses an expression by recursion. Explain the limit that this sets."""
    try:
        yield
    except RecursionError:
        raise error(
            "The model is nested too deeply for Python's recursion limit of "
            f"{sys.getrecursionlimit()}. Write the loop that nests it with vectors, give each "
            "step a variable of its own, or raise the limit with sys.setrecursionlimit."
        ) from None


def keep_dpp_scope_per_thread() -> None:
    """In cvxpy 1.7, Parameters stop being constant in all threads while any one checks DPP."""
    if not cp.__version__.startswith("1.7."):
        return
    scopes, is_active = cp.utilities.scopes, contextvars.ContextVar("dpp_scope", default=False)

    @contextlib.contextmanager
    def dpp_scope() -> Iterator[None]:
        token = is_active.set(True)
        try:
            yield
        finally:
            is_active.reset(token)

    scopes.dpp_scope, scopes.dpp_scope_active = dpp_scope, is_active.get


# Atoms and constants


def register_atom(atom: type, conic: Canonicalizer, quadratic: Canonicalizer | None = None) -> None:
    """Give cvxpy an atom's exact form: linear, or second-order if it has a `quadratic` form."""
    with _hooking(f"the exact form of {atom.__name__}"):
        _internal(_CONE_RULES, "CANON_METHODS")[atom] = conic
        _internal("cvxpy.atoms", "NONPOS_ATOMS").append(atom)
        if quadratic:
            _internal("cvxpy.atoms", "SOC_ATOMS").append(atom)
            _quadratic_rules()[atom] = quadratic
        with contextlib.suppress(ImportError):
            _internal(_QP_RULES, "CANON_METHODS")[atom] = quadratic or conic


def _quadratic_rules() -> dict[type, Canonicalizer]:
    return _internal("cvxpy.reductions.dcp2cone.dcp2cone", "quad_canon_methods")


def canonical_sum_squares(
    vector: cp.Variable, quadratic: bool, context: dict[str, Any]
) -> tuple[cp.Expression, list[cp.Constraint]]:
    """cvxpy's own form of `sum_squares(vector)`: a quadratic objective term, or a cone."""
    rules = _quadratic_rules() if quadratic else _internal(_CONE_RULES, "CANON_METHODS")
    atom = cp.quad_over_lin(vector, 1)
    return rules[type(atom)](atom, atom.args, **context)


class UncopiedConstant(cp.Constant):
    """A constant that keeps the array it is given, where cvxpy's own takes a float64 copy."""

    def __init__(self, value: Any, name: str) -> None:
        super().__init__(0.0, name)
        self._value, self._shape, self._sparse = value, value.shape, sp.issparse(value)

    def _value_impl(self) -> Any:
        # Atoms read their arguments through this, so their sums accumulate in float64.
        return self.value.astype(np.float64, copy=False)

    def canonicalize(self) -> Any:
        return cp.Constant(self.value.astype(np.float64, copy=self._sparse)).canonicalize()


# The state that a solve leaves behind


def store_value(variable: cp.Variable, value: Any) -> None:
    """Set a variable as solvers do: a point just outside its bounds is not refused."""
    if value is not None and not sp.issparse(value):
        value = np.reshape(np.array(value), variable.shape)
    variable.save_value(value)


def _empty_caches(problem: cp.Problem) -> dict[str, Any]:
    return {"_cache": type(problem._cache)(), "_solver_cache": {}}


@contextlib.contextmanager
def preserved(problem: cp.Problem) -> Iterator[None]:
    """Restore the variable values, duals, result and caches of `problem` on exit."""
    duals = [dual for constraint in problem.constraints for dual in constraint.dual_variables]
    values = [(leaf, leaf._value) for leaf in problem.variables() + duals]
    state = dict(vars(problem))
    vars(problem).update(_empty_caches(problem))  # a solve would change the old ones in place
    try:
        yield
    finally:
        vars(problem).update(state)
        for leaf, value in values:
            leaf._value = value


def _portable_state(problem: cp.Problem) -> dict[str, Any]:
    state = {**vars(problem), **_empty_caches(problem)}
    try:
        pickle.dumps(problem.solver_stats)
    except TypeError:  # HiGHS and OSQP leave native objects in their extra statistics
        state["_solver_stats"] = dataclasses.replace(problem.solver_stats, extra_stats=None)
        state["_solution"] = copy.copy(problem.solution)
        state["_solution"].attr = {**problem.solution.attr, cp.settings.EXTRA_STATS: None}
    return state


def _nodes(problem: cp.Problem) -> Iterator[Any]:
    pending, seen = [problem.objective, *problem.constraints], set()
    while pending:
        node = pending.pop()
        if id(node) not in seen:
            seen.add(id(node))
            pending += getattr(node, "args", ())
            yield node


def _reserve_ids(problem: cp.Problem) -> None:
    """Keep new variables from taking the ids of a problem that another process built."""
    counter = _internal("cvxpy.lin_ops.lin_utils", "ID_COUNTER")
    for node in _nodes(problem):
        if (taken := getattr(node, "id", 0)) >= counter.count:
            counter.count = taken + 1


def _detach_untidy_matrices(problem: cp.Problem) -> None:
    """Before cvxpy 1.9 constants share a csc matrix's buffers, which scipy tidies in place."""
    for node in _nodes(problem):
        matrix: Any = node.value if isinstance(node, cp.Constant) else None
        is_csc = sp.issparse(matrix) and matrix.format == "csc"
        # Tidying by another owner leaves stale entries at the end.
        if is_csc and not (matrix.has_canonical_format and matrix.data.size == matrix.nnz):
            node._value = matrix.copy()
            node._value.sum_duplicates()


def make_copyable(atom: type) -> None:
    """Let solved problems that contain subclasses of `atom` be pickled and deep-copied.

    cvxpy's caches hold native solver objects, which do not pickle, and ids, which a deep copy
    changes. Copies leave the caches behind and compile afresh.
    """

    def problem_state(problem: cp.Problem) -> dict[str, Any]:
        ours = any(issubclass(kind, atom) for kind in problem.atoms())
        return _portable_state(problem) if ours else vars(problem)

    def leaf_state(leaf: cp.Expression) -> dict[str, Any]:
        return {key: item for key, item in vars(leaf).items() if "canonical_form" not in key}

    def restore(problem: cp.Problem, state: dict[str, Any]) -> None:
        vars(problem).update(state)
        _reserve_ids(problem)

    states = {cp.Problem: problem_state, cp.Variable: leaf_state, cp.Parameter: leaf_state}
    with _hooking("copies of solved problems"):
        probe = cp.Problem(cp.Minimize(cp.Variable()))
        restore(probe, _portable_state(probe))
        for kind, state in states.items():
            if kind.__getstate__ is object.__getstate__:
                kind.__getstate__ = state
        if not hasattr(cp.Problem, "__setstate__"):
            cp.Problem.__setstate__ = restore


def _store_dual(constraint: cp.Constraint, dual: Any) -> None:
    """Store `dual`, which is None or has the form of `constraint.dual_value`."""
    holders = constraint.dual_variables
    parts = dual if isinstance(dual, list | tuple) else [dual] * len(holders)
    for holder, part in zip(holders, parts, strict=True):
        store_value(holder, part)
        if part is not None and holder.shape == ():
            holder.save_value(holder.value[()])


def _store_outcome(problem: cp.Problem, name: str, outcome: Outcome) -> None:
    """Do the work of `Problem.unpack`, less its pass over the data to evaluate the objective."""
    stats = {
        "solve_time": outcome.solve_time,
        "setup_time": outcome.setup_time,
        "num_iters": outcome.iterations,
    }
    for variable in problem.variables():
        store_value(variable, outcome.primal.get(variable.id))
    for constraint in problem.constraints:
        _store_dual(constraint, outcome.dual.get(constraint.id))
    problem._value, problem._status = np.float64(outcome.value), outcome.status
    problem._solution = cp.reductions.solution.Solution(
        outcome.status,
        outcome.value,
        outcome.primal,
        outcome.dual,
        {**stats, cp.settings.EXTRA_STATS: outcome.extra_stats},
    )
    problem._solver_stats = cp.problems.problem.SolverStats.from_dict(problem._solution.attr, name)
    problem._compilation_time, problem._solve_time = outcome.setup_time, outcome.solve_time


# Solvers


def _check_request(problem: cp.Problem, name: str, keywords: dict[str, Any]) -> None:
    """Raise what cvxpy would, and remove cvxpy's own keywords from `keywords`."""
    for parameter in problem.parameters():
        if parameter.value is None:
            raise cp.error.ParameterError(
                f"The Parameter {parameter.name()!r} has no value. Set its `.value` before solving."
            )
    if keywords.pop("requires_grad", False):
        raise ValueError(f"{name} cannot differentiate a solution. Use SCS with requires_grad.")
    if keywords.pop("qcp", False) and not problem.is_dcp():
        raise cp.SolverError(f"{name} takes DCP models only. Use CLARABEL with qcp=True.")
    for mode in ("gp", "nlp"):
        if keywords.pop(mode, False):
            raise cp.SolverError(f"{name} takes DCP models only. Drop {mode}=True or the solver.")
    if not problem.is_dcp():
        explain = _internal("cvxpy.utilities.debug_tools", "build_non_disciplined_error_msg")
        raise cp.DCPError(f"Problem does not follow DCP rules.\n{explain(problem, 'DCP')}")
    ignore_dpp = keywords.pop("ignore_dpp", False)
    if keywords.pop("enforce_dpp", False) and (ignore_dpp or not problem.is_dpp()):
        raise cp.error.DPPError("enforce_dpp=True needs a DPP problem and ignore_dpp=False.")
    for keyword in _IGNORED_KEYWORDS:
        keywords.pop(keyword, None)


def _run(name: str, solve: Solve, problem: cp.Problem, keywords: dict[str, Any]) -> Any:
    warm_start = bool(keywords.pop("warm_start", True))
    verbose = bool(keywords.pop("solver_verbose", keywords.pop("verbose", False)))
    with refusing_deep_nesting(cp.SolverError):
        _detach_untidy_matrices(problem)
        _check_request(problem, name, keywords)
        _reserve_ids(problem)  # it may have been unpickled before this package was imported
        outcome = solve(problem, warm_start=warm_start, verbose=verbose, options=keywords)
    if outcome.status in cp.settings.ERROR:
        raise cp.SolverError(f"Solver '{name}' failed. Try CLARABEL, or pass verbose=True.")
    _store_outcome(problem, name, outcome)
    if outcome.status in cp.settings.INACCURATE:
        # cvxpy's opening words, which users' warning filters match.
        _warn(
            f"Solution may be inaccurate. {name} stopped with status {outcome.status!r}; "
            "try another solver, adjust its options, or pass verbose=True to see why."
        )
    return problem.value


def _install_dispatch() -> dict[str, Callable[..., Any]]:
    """Wrap `Problem._solve` and `installed_solvers` once, and return their table of solvers."""
    original, cvxpy_solvers = cp.Problem._solve, cp.installed_solvers
    if hasattr(original, "spqr_solvers"):
        return original.spqr_solvers
    _, *names = inspect.signature(original).parameters
    probe = cp.Problem(cp.Minimize(0))
    for field in _RESULT_FIELDS:
        getattr(probe, field)
    _reserve_ids(probe)
    if names[:1] != ["solver"]:
        raise TypeError("Problem._solve no longer takes the solver first")
    solvers: dict[str, Callable[..., Any]] = {}

    def dispatch(self: cp.Problem, *args: Any, **kwargs: Any) -> Any:
        solver = args[0] if args else kwargs.get("solver")
        if not isinstance(solver, str) or solver.upper() not in solvers:
            return original(self, *args, **kwargs)
        keywords = dict(**dict(zip(names, args, strict=False)), **kwargs)
        return solvers[keywords.pop("solver").upper()](self, keywords)

    # cvxpy aims its warnings at the first frame outside its folder, which must not be this one.
    place = f"{original.__code__.co_filename} (wrapped by cvx_spqr)"
    dispatch.__code__ = dispatch.__code__.replace(co_filename=place)
    vars(dispatch)["spqr_solvers"] = solvers

    @functools.wraps(cvxpy_solvers)
    def installed_solvers() -> list[str]:
        return [*cvxpy_solvers(), *solvers]

    cp.Problem._solve = functools.wraps(original)(dispatch)
    cp.installed_solvers = installed_solvers
    return solvers


def register_solver(name: str, solve: Solve) -> None:
    """Make `problem.solve(solver=name)` call `solve`. cvxpy never picks it by default."""
    name = name.upper()
    with _hooking(f"solver={name!r}"):
        _install_dispatch()[name] = functools.partial(_run, name, solve)
        # skfolio accepts only the names that were installed when it was imported.
        skfolio = sys.modules.get("skfolio.optimization.convex._base")
        accepted = getattr(skfolio, "INSTALLED_SOLVERS", None)
        if isinstance(accepted, list) and name not in accepted:
            accepted.append(name)


def declare_integer_solver(name: str) -> None:
    """List a solver where skfolio looks before it builds an integer model."""
    with _hooking(f"integer models in skfolio with solver={name!r}"):
        solvers = _internal("cvxpy.reductions.solvers.defines", "MI_SOLVERS")
        if name not in solvers:
            solvers.append(name)


# Cone programs


def cone_data(
    problem: cp.Problem,
) -> tuple[dict[str, Any], Callable[[np.ndarray, np.ndarray], tuple[dict, dict]]]:
    """Clarabel's data for a problem, with its "offset" and its "integer" and "boolean" columns.

    The function maps primal and dual vectors back to values by variable and constraint id.
    """

    class Target(_internal("cvxpy.reductions.solvers.conic_solvers.clarabel_conif", "CLARABEL")):  # type: ignore[misc]
        MIP_CAPABLE = True

        def name(self) -> str:
            return "SPQR_CONES"

    Target.MI_SUPPORTED_CONSTRAINTS = Target.SUPPORTED_CONSTRAINTS
    # Some atoms look the target up by name, so use the real one wherever it is allowed.
    target = Target() if problem.is_mixed_integer() else cp.CLARABEL
    compiled = functools.partial(problem.get_problem_data, target, ignore_dpp=True)
    try:
        data, chain, inverse = compiled(solver_opts={})
    except NotImplementedError:
        # cvxpy leaves some atoms, such as cumsum, uncompiled inside a quadratic objective.
        data, chain, inverse = compiled(solver_opts={"use_quad_obj": False})
    stacked = data[cp.settings.PARAM_PROB].x
    for name, indices in (("integer", stacked.integer_idx), ("boolean", stacked.boolean_idx)):
        data[name] = np.array([index[0] for index in indices], dtype=int)
    data["offset"] = float(inverse[-1][cp.settings.OFFSET])

    def recover(x: np.ndarray, z: np.ndarray) -> tuple[dict, dict]:
        fields = {"status": "Solved", "obj_val": 0.0, "solve_time": 0.0, "iterations": 0}
        solution = chain.invert(types.SimpleNamespace(x=x, z=z, **fields), inverse)
        duals = dict(solution.dual_vars or {})
        for constraint in problem.constraints:
            if len(constraint.dual_variables) > 1 and constraint.id in duals:
                twin = constraint.copy()  # a cone knows how to cut its dual into parts
                twin.save_dual_value(duals[constraint.id])
                duals[constraint.id] = twin.dual_value
        return solution.primal_vars, duals

    return data, recover
