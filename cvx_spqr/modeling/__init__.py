"""What users write in a cvxpy model, and the hooks that let cvxpy solve it."""

from cvx_spqr.modeling.epigraph import register_forms

register_forms()
