"""Every use of cvxpy's non-public API, so that a new cvxpy release needs one folder checked."""
