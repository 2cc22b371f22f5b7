"""The equivalence theorem in floats, and the same check in rationals."""
