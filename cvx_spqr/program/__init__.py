"""A model as a graph of affine maps and convex functions. Nothing here knows cvxpy."""
