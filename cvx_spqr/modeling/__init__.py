"""What users write in a cvxpy model, and the hooks that let cvxpy solve it."""

from cvx_spqr.modeling.epigraph import register_forms
from cvx_spqr.modeling.hooks.state import keep_dpp_scope_per_thread

register_forms()
keep_dpp_scope_per_thread()
