"""The study file of a two-arm trial, which `cvxdesign init --trial` writes."""

TRIAL_TEXT = """\
# A two-arm trial for cvxdesign. Edit it, then run `cvxdesign sample-size` on it.
format_version = 1

[model]
type = "Groups"
outcome = "HAM-D"

# The arms. They have equal sizes, unless you give their shares.
models = { placebo = {}, drug = {} }
# shares = { placebo = 1, drug = 2 }

# The visits. Each arm has a mean of its own at each, as in a mixed model for repeated measures.
times = [0, 4, 8]
unit = "weeks"
curve = "Unstructured"

# The SD of the scores, as one number or one per visit, and the correlation between any two visits.
covariance = { type = "TotalCovariance", sd = [5, 6, 7], correlation = 0.55 }

# The share of subjects who are lost by the last visit, and the chance that the others come to one.
dropout = 0.15
# attendance = 0.9

# If whole clinics are randomised: the subjects in each, and their intraclass correlation.
# clusters = { size = 20, icc = 0.05 }

[sample_size]
# What is tested: here the difference between the arms' means at week 8.
target = "drug(8) - placebo(8)"

# Its true value. For another goal, write for example:
# effect = { type = "NonInferiority", margin = 2, better = "lower" }
effect = 4

# The test is a two-sided t test.
power = 0.9
alpha = 0.05
"""
