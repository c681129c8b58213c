"""The superquantile (CVaR) for cvxpy, with fast solvers. Importing it registers them."""

from cvx_spqr import dispatch as _dispatch
from cvx_spqr import risk
from cvx_spqr.crosscheck import cross_check
from cvx_spqr.modeling.atoms import smoothed_superquantile, superquantile
from cvx_spqr.modeling.scenarios import scenarios

__version__ = "0.1.0"
__all__ = [
    "__version__",
    "cross_check",
    "risk",
    "scenarios",
    "smoothed_superquantile",
    "superquantile",
]

_dispatch.register_all()
