"""The corpus of users' models in ../shared, judged against its own exact reference."""

import pytest

import cvx_spqr


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("group", ["core", "by_hand", "general", "status"])
@pytest.mark.parametrize("solver", ["EXACT", "SPQR_LBFGS", "SPQR"])
def test_solver_agrees_with_the_reference(shared, solver, group):
    judge, cases = shared("check").judge, shared("corpus").CASES
    verdicts = {
        name: judge(group, build, solver, cvx_spqr.superquantile)
        for name, (its_group, build) in cases.items()
        if its_group == group
    }
    assert verdicts
    assert not {name: figures for name, (agrees, figures) in verdicts.items() if not agrees}
