"""The superquantile (CVaR) for cvxpy, with fast solvers. Importing the package registers them.

The superquantile at level `p` is the mean of the worst `1 - p` share of the losses. Build it with
`superquantile`, put it in an objective or a constraint, and call `problem.solve(solver="SPQR")`.
The other atoms are `smoothed_superquantile`, `expectile`, `spectral_risk`, `entropic_value_at_risk`
and `drawdown`. The module `cvx_spqr.risk` has the same measures on arrays, `cvx_spqr.learn` has
estimators for scikit-learn, and `cvx_spqr.plots` draws pictures.

### Solvers

| Solver                | Method                                          | `eps` | `max_iter` |
|-----------------------|-------------------------------------------------|-------|------------|
| `SPQR`                | Exact methods, with bounds on the optimal value | 1e-7  | 200        |
| `SPQR_LBFGS`          | L-BFGS on a smoothed model                      | 1e-6  | 20000      |
| `SPQR_NESTEROV`       | Accelerated gradient on a smoothed model        | 1e-5  | 20000      |
| `SPQR_GRADIENT`       | Gradient descent on a smoothed model            | 1e-3  | 20000      |
| `SPQR_SUBGRADIENT`    | Projected subgradient steps                     | 1e-3  | 20000      |
| `SPQR_DUAL_AVERAGING` | Nesterov's weighted dual averaging              | 1e-3  | 20000      |
| `SPQR_SGD`            | Stochastic steps with momentum, on mini-batches | 5e-3  | 20000      |

When in doubt use `SPQR`, which takes any DCP model, including one with integer variables. The other
six are the first-order solvers, which take the common atoms and no integer variables. `SPQR_LBFGS`
is the fastest of them, and the rest are there to study and compare the methods.

All seven leave values and duals in the shapes and types that cvxpy's own solvers do. They read the
model itself, so they have no `get_problem_data`, and `backward()` and `derivative()` need a later
solve by another solver with `requires_grad=True`. With `qcp=True`, `SPQR` also takes a ratio of a
gain to a risk, and any other quasiconvex model. The others take DCP models only.

### Options

Pass an option as a keyword of `problem.solve`. An unknown option raises `ValueError`. Each is shown
here with its default, except for the two whose defaults are in the table above.

Every solver takes these options.

- `eps` is the relative error that earns the status `optimal`.
- `max_iter` is the most steps of a first-order solver. For `SPQR` it is the most relaxations, which
  are the small problems that it solves on its way. It does not limit the nodes of an integer tree.
- `time_limit=None` is the most seconds to spend.
- `seed=0` seeds the samples of scenarios and any random start.
- `warm_start=True` starts from the last solve of this problem. `SPQR` remembers its own, and the
  first-order solvers share theirs, or else start from the values of the variables.
- `verbose=False` prints the progress of the solve if it is true.

Only `SPQR` takes this option.

- `exact_solver=None` names an installed cvxpy solver to use in place of the built-in exact methods.

With `qcp=True` it also takes `max_iters=100`, the most steps of Dinkelbach's method or of cvxpy's
bisection.

Every first-order solver takes this option.

- `mu=None` smooths each superquantile, `cp.cvar` and `sum_largest` by this fixed amount, as
  `smoothed_superquantile` does. The value returned is still that of your own objective, and the
  status is `optimal` only if the smoothed solution is also optimal for it.

Every first-order solver but `SPQR_LBFGS` takes this option.

- `step_size=None` is a pure number, which does not depend on the units of the data. For
  `SPQR_NESTEROV` and `SPQR_GRADIENT` it is the largest multiple of the preconditioned gradient that
  backtracking tries, and by default there is no limit. For `SPQR_SUBGRADIENT` and
  `SPQR_DUAL_AVERAGING` it is a fixed step length, and for `SPQR_SGD` the first one. A length of 1
  changes the losses by about their own size, and by default the length is adapted from 0.1.

Only `SPQR_SGD` takes these options.

- `batch_size=None` is the number of rows in a batch. By default it is `32 / (1 - p)`, and at
  least 128. A small batch understates the superquantile.
- `momentum=0.9` is the momentum, from 0 to below 1.
- `decay=0.5` is the factor by which each decay multiplies the step length.
- `decay_epochs=None` is the number of epochs between decays. By default the step decays whenever
  progress stops.

### Statuses

- `optimal` means that the gap and the violation are within `eps`. For a first-order solver, so is
  the stationarity.
- `optimal_inaccurate` means that the solver could not get that close, but that they are within 1e-3
  for `SPQR`, or 1e-4 for a first-order solver. With `mu`, it can also mean that only the smoothed
  model was solved.
- `user_limit` means that a limit stopped the solve, or that progress stopped further off. The
  variables hold the best point found, or `None`. Check its `violation` before you use it.
- `infeasible` means that no point meets the constraints. The dual values weigh the constraints into
  one that every point misses. A first-order solver checks this as far out as 1e7 times the natural
  size of the variables.
- `unbounded` means that there is a feasible point, and that the objective improves without limit.

`SPQR` adds `_inaccurate` to the last two if their proof is in doubt. A solver that does not take
the model, or that fails and leaves no usable point, raises `cp.SolverError`.

### Statistics

After a solve, `problem.solver_stats.extra_stats` is a dictionary. Every solver gives these keys.

- `gap` is the relative error of the objective. For `SPQR` it is the difference of the two bounds
  over the larger magnitude. For a first-order solver it is the distance from the Lagrangian, or
  what the violations are worth at the duals.
- `violation` is the worst relative miss of a constraint.
- `history` lists the progress of the solve, with one dictionary for each line of the log.
- `fallbacks` lists the names of the fallbacks that the solve took, in order. A fallback costs time,
  and does not weaken the status.
- `rewrites` lists the forms that presolve replaced, such as `"superquantile"` or `"slack"`.
- `recognised` is the number of hand-written superquantiles that presolve found.

`SPQR` adds these keys.

- `lower_bound` and `upper_bound` bound the optimal value, in the sense and units of your objective.
  They are reported wherever the solve stops, and are infinite where no bound is known. One is the
  objective at a point that is feasible within `eps`, and the other is the dual bound.
- `rigorous` is true if the dual bound assumes nothing about where the optimum lies. It is false if
  the bound assumes that the optimum is not much farther out than the point found, or rests on the
  tolerances of another solver. Either kind is computed in ordinary floating point.
- `method` is `"relaxation"` if scenarios were sampled, merged or cut, and `"epigraph"` if every
  solve had all of them.
- `start` says where the first point came from. It is `"first_order"`, `"subsample"`,
  `"last_solution"`, `"tree"` for branch and bound, or `None` for a cold solve of the whole model.
- `rows` is the number of scenario rows in the last relaxation.
- `ray` is a direction of endless gain, by `variable.id`. It is present only for an unbounded model,
  and only if the proof came with one.

The first-order solvers add these keys.

- `stationarity` is what the gradient of the Lagrangian could still gain, relative to the objective.
  It rests on an estimate of how far away the optimum can be, so it is not a proof.
- `full_passes` is the number of passes over all the scenarios that built or verified a working set.

On Dask arrays, `SPQR` gives `full_passes` too, and `bytes_moved` counts the bytes that moved to and
from the workers.

Examples
--------
>>> import cvxpy as cp
>>> import numpy as np
>>> import cvx_spqr
>>> R = np.array([[3, -1], [-1, 1], [2, 2], [-2, 0]])  # a row of returns for each scenario
>>> w = cp.Variable(2, nonneg=True)
>>> problem = cp.Problem(cp.Minimize(cvx_spqr.superquantile(-R @ w, 0.5)), [cp.sum(w) == 1])
>>> value = problem.solve(solver="SPQR", time_limit=60)
>>> print(problem.status, f"{value:.3f}", w.value.round(3))
optimal 0.167 [0.333 0.667]
>>> print(problem.solver_stats.extra_stats["gap"] <= 1e-7)
True
"""

import typing as _typing

from cvx_spqr import dispatch as _dispatch
from cvx_spqr import risk
from cvx_spqr.crosscheck import cross_check
from cvx_spqr.dispatch import (
    SPQR,
    SPQR_DUAL_AVERAGING,
    SPQR_GRADIENT,
    SPQR_LBFGS,
    SPQR_NESTEROV,
    SPQR_SGD,
    SPQR_SUBGRADIENT,
)
from cvx_spqr.explanation.diagnosis import explain
from cvx_spqr.modeling.atoms import expectile, smoothed_superquantile, superquantile
from cvx_spqr.modeling.drawdown import drawdown
from cvx_spqr.modeling.scenarios import scenarios
from cvx_spqr.modeling.spectral import entropic_value_at_risk, spectral_risk

__version__ = "0.2.0"
__all__ = [
    "SPQR",
    "SPQR_DUAL_AVERAGING",
    "SPQR_GRADIENT",
    "SPQR_LBFGS",
    "SPQR_NESTEROV",
    "SPQR_SGD",
    "SPQR_SUBGRADIENT",
    "__version__",
    "cross_check",
    "drawdown",
    "entropic_value_at_risk",
    "expectile",
    "explain",
    "risk",
    "scenarios",
    "smoothed_superquantile",
    "spectral_risk",
    "superquantile",
]

# Left out of __all__ and imported on first use, because they need scikit-learn.
_TOOLBOX = (
    "OracleSmoothGradient",
    "OracleStochasticGradient",
    "OracleStochasticSubgradient",
    "OracleSubgradient",
    "RiskOptimizer",
)


def __getattr__(name: str) -> _typing.Any:
    if name not in _TOOLBOX:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    import cvx_spqr.learn

    return getattr(cvx_spqr.learn, name)


_dispatch.register_all()
