"""The duals of a program, in the terms of the problem that it was compiled from."""

from functools import partial

from cvx_spqr.compiler.model import Model
from cvx_spqr.compiler.probes import by_original_node, derivatives, derivatives_of_sign
from cvx_spqr.evidence.iterate import Iterate, SavedDuals
from cvx_spqr.methods.driver import tail_weights
from cvx_spqr.modeling.probe import LATER
from cvx_spqr.modeling.trees import Point
from cvx_spqr.program.graph import Program
from cvx_spqr.program.simplify import Batch
from cvx_spqr.sampling.working_set import Bands


def users_duals(
    model: Model, program: Program, at: Iterate, bands: Bands, objective_weight: float = 1.0
) -> Point:
    """Each constraint's dual, and the weights of all the rows of the tails that a user can ask.

    Those of the probes are left for `completed`, since most offers of duals are outbid.
    """
    saved, nodes = at.duals, [node for node in program.nodes if node.key in at.duals]
    weights = {n.key: tail_weights(n, saved, bands) for n in nodes if model.wants_weights(n.key)}
    batches: SavedDuals = {
        node.key: saved[node.key] for node in nodes if isinstance(node.key, Batch)
    }
    weights |= {key: parts[0][1] for key, parts in by_original_node(batches).items()}
    duals: Point = model.dual(saved[program.constraints.key][1], weights)

    def probed() -> Point:
        split = {n.key: (None, tail_weights(n, saved, bands)) for n in nodes if n.key in bands}
        return model.probed(
            partial(derivatives, x=at.x, saved=saved | split, objective_weight=objective_weight)
        )

    return duals | {LATER: probed} if model.probes else duals


def duals_of_sign(model: Model) -> Point:
    """The duals that prove a bound of zero on an objective that is never negative."""
    duals: Point = model.zero_dual()
    return duals | {LATER: partial(model.probed, derivatives_of_sign)} if model.probes else duals
