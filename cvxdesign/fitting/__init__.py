"""Mixed models fitted to pilot data.

`fit.py` leads through the steps:

1. The scores are reduced to sufficient statistics (`schedule.py`, `sample.py`, `visits.py`, `batches.py`).
2. The mean is written in a form that suits a search (`means.py`, `separable.py`, `joint.py`), and so is the
   covariance (`variances.py`, `parts.py`, `unstructured.py`, `cluster_structure.py`).
3. For normal scores, `estimation.py` maximises the likelihood (`likelihood.py`, `factors.py`, `kalman.py`,
   `cluster_factor.py`) with the optimiser in `ascent.py`. For right-or-wrong items and counts, `items/` does.
4. The estimates are named and checked (`results.py`, `clusters.py`, `diagnostics.py`, `misfit.py`), and
   `presence.py` finds who came. `fitted.py` offers all that to the user, and `planned_models.py` makes a new
   study's model of it.

These words have one meaning throughout:

- An *item* is one score, and a *visit* is all the items of one subject at one time.
- A *condition* is a time, an arm and values of the covariates, which together have one mean.
- A *schedule* is a subject's list of conditions, with the number of items at each.
- The *coefficients* enter the mean linearly, and the *shape* is all else that the mean depends on.
- θ has the parameters of the covariance. The first is the error variance σ² of one item.
- x has the coordinates in which the optimiser moves: the shape, and then one for each entry of θ.
- The *deviance* is −2 times the log-likelihood.
"""
