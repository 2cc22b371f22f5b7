"""Whole-number designs: rounding, exchanges, and branch and bound."""
