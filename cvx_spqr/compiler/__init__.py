"""From a cvxpy expression tree to a Program, by one rule an atom."""
