"""The parts of examples/paper.py: the small cases, Table 1, the figures and the claims."""
