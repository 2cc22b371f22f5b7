"""Marginal maximum likelihood for right-or-wrong items and counts.

The curve and the covariance describe the subjects' abilities, which are normal but not observed. So each
subject's likelihood is an integral over them.

`cells.py` has the likelihood at given abilities, `quadrature.py` the integral for one of the `batches.py`,
and `likelihood.py` the sum over all subjects. `estimation.py` maximises that with the optimiser in
`ascent.py`, and `separation.py` refuses data for which there is no maximum. `planned.py` gives the items of
a planned study.
"""
