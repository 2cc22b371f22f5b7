"""Criteria: one file per family, with its value, derivatives, CVXPY expressions and bound."""
