"""Adding solver names to `Problem.solve`."""

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Any, Protocol

import cvxpy as cp

from cvx_spqr.modeling.hooks.guards import hooking, internal, refusing_deep_nesting, warn
from cvx_spqr.modeling.hooks.state import detach_untidy_matrices, reserve_ids, store_outcome
from cvx_spqr.modeling.outcome import Outcome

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
        explain = internal("cvxpy.utilities.debug_tools", "build_non_disciplined_error_msg")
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
        detach_untidy_matrices(problem)
        _check_request(problem, name, keywords)
        reserve_ids(problem)  # it may have been unpickled before this package was imported
        outcome = solve(problem, warm_start=warm_start, verbose=verbose, options=keywords)
    if outcome.status in cp.settings.ERROR:
        raise cp.SolverError(f"Solver '{name}' failed. Try CLARABEL, or pass verbose=True.")
    store_outcome(problem, name, outcome)
    if outcome.status in cp.settings.INACCURATE:
        # cvxpy's opening words, which users' warning filters match.
        warn(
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
    reserve_ids(probe)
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
    with hooking(f"solver={name!r}"):
        _install_dispatch()[name] = functools.partial(_run, name, solve)
        # skfolio accepts only the names that were installed when it was imported.
        skfolio = sys.modules.get("skfolio.optimization.convex._base")
        accepted = getattr(skfolio, "INSTALLED_SOLVERS", None)
        if isinstance(accepted, list) and name not in accepted:
            accepted.append(name)


def declare_integer_solver(name: str) -> None:
    """List a solver where skfolio looks before it builds an integer model."""
    with hooking(f"integer models in skfolio with solver={name!r}"):
        solvers = internal("cvxpy.reductions.solvers.defines", "MI_SOLVERS")
        if name not in solvers:
            solvers.append(name)
