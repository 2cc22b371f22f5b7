"""Certified optima, fractional and whole: solvers propose, and the certificate judges.

`compiled.py` holds a problem as arrays, and `proof.py` is what every search hands back.

A fractional optimum comes from `fractional.py`, which runs Newton's method through `pricing.py`.

A whole-number optimum starts in `whole.py`. `rounding.py` and `exchange.py` give a first design, and
`visits.py` chooses between two kinds of branch and bound: `branching.py` for any problem, and
`path_search.py` for a few visits under serial correlation. Both shrink boxes with `lattice.py`, cut them with
`splitting.py`, and grow the tree of `tree.py`.

Where a time limit leaves no room for that, `spread.py` builds a design directly, `rescue.py` sees to it that
the design estimates the targets, and `single_leaf.py` makes a tree without a search.

Maximin first needs each model's own optimum, which `references.py` finds by the same two routes.
"""
