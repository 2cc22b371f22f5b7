# %% [markdown]
# # 4. Why scaling decides whether a solver succeeds
#
# Lesson 2's program is correct, and it solved our example. On other examples it breaks. In this lesson
# we make it fail, find out why, and repair it with a change of coordinates. All failures are measured as
# the script runs, so your counts may differ a little with the version of the solver.
#
# ## One problem, written seven ways
#
# Recall the LMI, with $F = (A \;\; L)$ and $P = \operatorname{diag}(0, \mathbf{I})$:
#
# $$K(n) - \operatorname{diag}(T, 0) \succeq 0, \qquad K(n) = F^\top D F + P.$$
#
# The function below solves it for any $F$ and $P$, with variables that count items in lots of `unit`. It
# reports the solver's status, and the true efficiency of whatever design comes back.

# %%
import collections
import warnings

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxdesign as cd

warnings.filterwarnings("ignore", "Solution may be inaccurate")  # we count these ourselves
ITEMS = 100


def unscaled(model):
    """F, P and the unit of the variables, as in lesson 2."""
    A, L = model.curve.jacobian(model.times), np.linalg.cholesky(model.covariance_matrix())
    return np.hstack([A, L]), np.diag([0.0] * A.shape[1] + [1.0] * L.shape[1]), 1


def attempt(model, form):
    """The solver's status and the design's efficiency, for the LMI that form(model) gives."""
    F, P, unit = form(model)
    p = len(model.parameters)
    x, T, corner = cp.Variable(len(F), nonneg=True), cp.Variable((p, p), symmetric=True), np.eye(len(P), p)
    lmi = F.T @ cp.diag(unit * x) @ F + P - corner @ T @ corner.T >> 0
    program = cp.Problem(cp.Maximize(cp.log_det(T)), [cp.sum(x) == ITEMS / unit, lmi])
    try:
        program.solve(solver="CLARABEL", max_threads=1)
    except BaseException as error:  # a panic inside Clarabel is not an Exception
        if isinstance(error, KeyboardInterrupt):
            raise
    if x.value is None:
        return "failed", np.nan
    shares = np.maximum(x.value, 0)
    return program.status, cd.Problem(model, ITEMS).efficiency(ITEMS * shares / shares.sum())


# %% [markdown]
# Here is a change that should do nothing. The plateau of the exponential curve multiplies one column of
# $A$. That multiplies $\det M$ by a constant, so the optimal design stays as it is. It is like measuring
# one parameter in other units.

# %%
family = {
    plateau: cd.Model(cd.Exponential(0, plateau, 1), 7, cd.AR1(0.5, 0.6))
    for plateau in (1e-6, 1e-4, 1e-2, 1, 1e2, 1e4, 1e6)
}


def condition(model, form):
    """The condition number of K at the uniform design."""
    F, P, _ = form(model)
    return np.linalg.cond(ITEMS / len(F) * F.T @ F + P)


def try_family(form):
    outcomes = {plateau: attempt(model, form) for plateau, model in family.items()}
    print("plateau  condition  status              efficiency")
    for plateau, (status, efficiency) in outcomes.items():
        print(f"{plateau:7.0e}  {condition(family[plateau], form):9.0e}  {status:18}  {efficiency:10.6f}")
    return outcomes


family_unscaled = try_family(unscaled)

# %% [markdown]
# The problem never changed, but the outcome did. Compare the last two columns, too: a solver can call a
# design optimal that is not.
#
# ## Why it fails
#
# A solver works with about 16 digits, and accepts a constraint that is broken by about $10^{-8}$ of the size
# of the data. The **condition number** of $K$ is the ratio of its largest eigenvalue to its smallest. When it
# nears $10^8$, the weakest direction of $K$ is no larger than that tolerance. But $\log \det$ cares as much
# about the weakest direction as about the strongest. The solver is asked to optimise what it cannot see.
#
# Solvers do rescale rows and columns of their data. That cannot cure columns that are nearly *collinear*,
# and the derivatives of a growth curve often are.
#
# ## The repair
#
# For any invertible $C$, a matrix $X$ is semidefinite exactly when $C^\top X C$ is. So we may replace $F$ by
# $F C$ and $P$ by $C^\top P C$. If $C$ is lower triangular, the corner keeps its form:
#
# $$C^\top \operatorname{diag}(T, 0) \, C = \operatorname{diag}(C_{11}^\top T C_{11}, 0).$$
#
# Call the new corner $T$ again. Its $\log \det$ differs from the old one by a constant, so the best design is
# the same. Now choose $C$ to turn $K$ at the uniform design into the identity. In statistical terms, we
# move to parameters whose estimates are uncorrelated, with unit variance, under the uniform design. We also
# let the variables be shares, which add up to 1.


# %%
def scaled(model):
    """The same LMI in coordinates where the uniform design has K = I."""
    F, P, _ = unscaled(model)
    K = ITEMS / len(F) * F.T @ F + P
    G = np.linalg.cholesky(K[::-1, ::-1])[::-1, ::-1]  # upper triangular, with G @ G.T = K
    C = np.linalg.inv(G).T
    return F @ C, C.T @ P @ C, ITEMS


family_scaled = try_family(scaled)

# %% [markdown]
# All seven are now the same program, up to rounding.
#
# ## It happens on ordinary problems
#
# Nobody has a plateau of a million. So let us draw 30 logistic curves from the ranges of
# [the paper's](../../docs/paper.md) Table 1, where no number is larger than 10.

# %%
rng = np.random.default_rng(4)
models = [
    cd.Model(
        cd.Logistic(0, rng.choice([1, 3, 5, 10]), rng.choice([0.5, 1, 2]), rng.integers(-2, 3)),
        times=7,
        covariance=cd.AR1(rng.integers(1, 21) / 10, rng.integers(0, 20) / 20),
    )
    for _ in range(30)
]


def try_sample(form):
    statuses, efficiencies = zip(*(attempt(model, form) for model in models), strict=True)
    tally = collections.Counter(statuses)
    print(
        f"{form.__name__:12} optimal {tally['optimal']:2}, inaccurate {tally['optimal_inaccurate']:2}, "
        f"no design {tally['failed']:2}; worst design returned {np.nanmin(efficiencies):.6f}"
    )
    return np.array(statuses)


outcomes = {form.__name__: try_sample(form) for form in (unscaled, scaled)}

conditions = np.array([condition(model, unscaled) for model in models])
figure, ax = plt.subplots(figsize=(6.4, 2.8), layout="constrained")
for status, style in (("optimal", "C0o"), ("optimal_inaccurate", "C1s"), ("failed", "C3X")):
    rows, columns = np.nonzero(np.array(list(outcomes.values())) == status)
    ax.semilogx(conditions[columns], rows + 0.08 * (columns % 5 - 2), style, label=status)
ax.set_yticks([0, 1], list(outcomes))
ax.set(xlabel="condition number of the unscaled $K$", ylim=(1.5, -0.5))
figure.legend(loc="outside upper center", ncols=3, frameon=False)

# %% [markdown]
# The unscaled program fails more often as the condition number grows. The scaled one returns a design
# for each of the same models.
#
# `Problem.solve` and `Problem.to_cvxpy` always scale in this way. Even so, the package takes no solver's
# word for the result: its status comes from the certificate of lesson 3.
#
# ## Exercises
#
# **Exercise 1.** We changed two things at once: the unit of the variables and the coordinates. Would shares
# alone have been enough? Would orthonormal columns in $A$?

# %% [markdown] tags=["answer"]
# Shares leave the condition number of $K$ as it was, and failures remain. Orthonormal columns remove both
# the units and the collinearity of the parameters, which is most of the cure here. The full change of
# coordinates does the same for the columns of $L$.


# %% tags=["answer"]
print("\nExercise 1: one change at a time")


def shares_only(model):
    F, P, _ = unscaled(model)
    return F, P, ITEMS


def orthonormal(model):
    F, P, _ = unscaled(model)
    p = len(model.parameters)
    return np.hstack([np.linalg.qr(F[:, :p])[0], F[:, p:]]), P, ITEMS


partial = {form.__name__: try_sample(form) for form in (shares_only, orthonormal)}

# %% [markdown]
# **Exercise 2.** Take the worst conditioned of the 30 models. How much can be *proven* of the scaled solver's
# design, and what do the package's Newton steps add? Use `solve(method="lmi", polish=False)`.

# %% [markdown] tags=["answer"]
# Near the optimum the criterion is flat: an error of $\delta$ in the weights costs about $\delta^2$ in value.
# A solver that gets the value to 8 digits may thus have the weights to only 4 or 5. The certificate depends
# on the slope, which is off by about $\delta$. Newton's method doubles the correct digits with each step.

# %% tags=["answer"]
print("\nExercise 2: what polishing adds to the proof")
hardest = cd.Problem(models[conditions.argmax()], ITEMS)
rough, polished = hardest.solve(method="lmi", polish=False), hardest.solve(method="lmi")
for name, result in (("solver alone", rough), (f"{polished.steps} Newton steps", polished)):
    print(f"{name:15} proven efficiency 1 - {1 - result.certificate.efficiency_bound:.0e}")

# %% [markdown]
# **Exercise 3.** We were free to change the parameters because D-optimal designs do not depend on them. Is
# that true of A-optimal designs? What must a solver do about it?

# %% [markdown] tags=["answer"]
# It is not. A sum of variances depends on each parameter's unit, so the plateau changes the A-optimal design.
# A solver may still change coordinates, but must carry the criterion along: it minimises
# $\operatorname{tr}(C_{11} T^{-1} C_{11}^\top)$ in the new $T$, which is the old sum of variances.

# %% tags=["answer"]
print("\nExercise 3: how designs depend on the parameters' scale")
moved = {}
for criterion in ("D", "A"):
    low, high = (cd.Problem(family[plateau], ITEMS, criterion).solve().counts for plateau in (1, 100))
    moved[criterion] = np.abs(low - high).sum() / 2
    print(f"{criterion}: a plateau of 100 instead of 1 moves {moved[criterion]:.1f} items")

# %%
plt.show()
