"""The scenario relaxation behind solver="SPQR", which proves bounds on the optimal value."""
