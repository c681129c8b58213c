"""Superquantiles written out with a threshold and slacks, as portfolio libraries write them."""
