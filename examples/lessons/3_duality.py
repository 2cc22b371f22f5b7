# %% [markdown]
# # 3. Duality and the equivalence theorem
#
# A solver hands you seven numbers and says "optimal". Why believe it? This lesson derives a test that
# needs only those numbers, extends it to a bound on the efficiency of *any* design, and shows that
# the solver's dual variables are the same test seen from the other side.
#
# ## What one more item is worth
#
# The **sensitivity** $g_j$ is the derivative of $\log \det M(n)$ by the count $n_j$. With an error variance
# of one, so that $D = \operatorname{diag}(n)$, it is
#
# $$g_j = r_j^\top M^{-1} r_j, \qquad R = (\mathbf{I} + \Sigma D)^{-1} A,$$
#
# where $r_j^\top$ is row $j$ of $R$. [The paper](../../docs/paper.md) calls it $\psi_j$. Without random
# effects $R = A$, and $g_j$ is the variance of the fitted mean at time $t_j$: an item is worth most where
# the curve is least known.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxdesign as cd
import cvxdesign.plot

np.set_printoptions(precision=4, suppress=True)

model = cd.Model(cd.Exponential(0, 1, 1), times=7, covariance=cd.AR1(variance=0.1, rho=0.9))
problem = cd.Problem(model, items=100)
A, Sigma = model.curve.jacobian(model.times), model.covariance_matrix()
uniform = np.full(7, 100 / 7)


def value(n):
    return np.linalg.slogdet(model.information(n))[1]


def sensitivity(n):
    R = np.linalg.solve(np.eye(7) + Sigma @ np.diag(n), A)
    return np.diag(R @ np.linalg.solve(model.information(n), R.T))


differences = np.array([(value(uniform + step) - value(uniform - step)) / 2e-4 for step in 1e-4 * np.eye(7)])
print("By the formula:       ", sensitivity(uniform))
print("By finite differences:", differences)

# %% [markdown]
# ## The equivalence theorem
#
# If a time with items has a lower sensitivity than some other time, moving a little from the first to
# the second improves the design. So at an optimum all times in use share one sensitivity, and no
# unused time exceeds it. The criterion is concave, so the converse holds too: where no small move
# helps, no large one does. This is the paper's Theorem 1. A design is D-optimal exactly when
#
# $$g_j \le \frac{1}{I} \sum_k n_k g_k \quad \text{for every } j.$$

# %%
best = problem.solve()
figure, axes = plt.subplots(1, 2, figsize=(8, 3.4), sharey=True, layout="constrained")
cvxdesign.plot.sensitivity(best, axes[1]).set(title="Optimal design", ylabel="")
cvxdesign.plot.sensitivity(problem.certify(uniform), axes[0]).set(title="Uniform design")

# %% [markdown]
# On the left, the first two times are above the limit and ask for more items. On the right, the times
# in use lie on the limit, and the empty ones below it.
#
# ## From a test to a bound
#
# In floating point the test never holds exactly, so we need to know what a near miss is worth. Let $n$
# be our design and $m$ any rival. The geometric mean of the eigenvalues of $M(n)^{-1} M(m)$ is at most
# their arithmetic mean:
#
# $$\left( \frac{\det M(m)}{\det M(n)} \right)^{1/p} \le \frac{1}{p} \operatorname{tr}[M(n)^{-1} M(m)].$$
#
# The trace is concave in $m$ (lesson 2, exercise 3), so it lies below its tangent at $n$, which is
# $p + g^\top (m - n)$. The rival that does best on the tangent puts all $I$ items where $g$ is largest. Hence
#
# $$\operatorname{eff}(n) \ge \frac{p}{p + I \max_j g_j - g^\top n}.$$
#
# The optimum appears nowhere on the right. That makes the bound a **certificate**: anyone can check it
# from the counts, without solving anything.


# %%
def bound(n):
    g = sensitivity(n)
    return 3 / (3 + n.sum() * g.max() - g @ n)


rng = np.random.default_rng(3)
mixes = rng.uniform(0, 1, size=(300, 1)) ** 2
rivals = (1 - mixes) * best.counts + mixes * 100 * rng.dirichlet(np.ones(7), size=300)
truths = np.array([problem.efficiency(n) for n in rivals])
bounds = np.array([bound(n) for n in rivals])

figure, ax = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
ax.plot(truths, bounds, ".", alpha=0.6, label="300 random designs")
ax.axline((1, 1), slope=1, color="0.5", linewidth=0.8, label="bound = efficiency")
ax.set(xlabel="true efficiency", ylabel="proven bound")
ax.legend(frameon=False, loc="lower right")

print(f"Uniform: efficiency {problem.efficiency(uniform):.4f}, bound {bound(uniform):.4f}")
print(f"Optimum: our bound {bound(best.counts):.9f}, the package's {best.certificate.efficiency_bound:.9f}")

# %% [markdown]
# The bound is cautious for poor designs, never wrong, and closes on 1 at the optimum.
#
# ## The same thing as prices
#
# **Duality** replaces constraints by prices. Instead of fixing the total, charge $\lambda$ for each item.
# For any $\lambda$ and any design $n$ with $I$ items,
#
# $$\log \det M(n) \le \max_{m \ge 0} \left[ \log \det M(m) - \lambda \left( \sum_j m_j - I \right) \right],$$
#
# because $m = n$ is one of the choices on the right. So each price gives an upper bound on the optimum.
# The *dual problem* looks for the lowest, and in a convex problem like ours it meets the optimum.
#
# At that price you would buy items at time $j$ until $g_j$ fell to $\lambda$, and none where even the first
# is worth less. That is the equivalence theorem, and $\lambda$ is its limit. A conic solver works on both
# problems at once, so we can ask it for the prices. Here is lesson 2's program with named constraints.

# %%
n, T = cp.Variable(7), cp.Variable((3, 3), symmetric=True)
F, corner = np.hstack([A, np.linalg.cholesky(Sigma)]), np.eye(10, 3)
K = F.T @ cp.diag(n) @ F + np.diag([0] * 3 + [1] * 7)
total, signs = cp.sum(n) == 100, n >= 0
cp.Problem(cp.Maximize(cp.log_det(T)), [total, signs, K - corner @ T @ corner.T >> 0]).solve("CLARABEL")

limit = best.certificate.limit[0]
print(f"Price of an item: {total.dual_value:.6f}; limit in the theorem: {limit:.6f}")
print("Prices of n >= 0:       ", signs.dual_value)
print("Limit less sensitivity: ", np.abs(limit - best.certificate.sensitivity))
print("Counts:                 ", best.counts)

# %% [markdown]
# The price of $n_j \ge 0$ is what you would lose by forcing an item into time $j$. At each time either the
# count or that price is zero, which is called *complementary slackness*.
#
# ## Exercises
#
# **Exercise 1.** Predict how much $\log \det M$ gains from a 101st item, without solving again. Then check.

# %% [markdown] tags=["answer"]
# It gains about the price $\lambda$. The optimal value is concave in the total, so the true gain is a
# little smaller.

# %% tags=["answer"]
print("\nExercise 1: the gain from one more item")
gain = cd.Problem(model, items=101).solve().value - best.value
print(f"Predicted {limit:.6f}, found {gain:.6f}")

# %% [markdown]
# **Exercise 2.** The theorem suggests an algorithm: multiply each count by its sensitivity, scale the total
# back to $I$, and repeat. Write it, and stop when the design is *proven* 99.9% efficient.

# %% [markdown] tags=["answer"]
# This is the multiplicative algorithm. The certificate gives it an honest stopping rule, which "the steps
# have become small" is not.

# %% tags=["answer"]
print("\nExercise 2: the multiplicative algorithm")
counts, steps = uniform, 0
while bound(counts) < 0.999:
    counts = counts * sensitivity(counts)
    counts, steps = 100 * counts / counts.sum(), steps + 1
print(f"{steps} steps: bound {bound(counts):.5f}, true efficiency {problem.efficiency(counts):.5f}")

# %% [markdown]
# **Exercise 3.** Show that without random effects the limit is $p / I$ for every design. What does the
# theorem then say about the variance of the fitted curve?

# %% [markdown] tags=["answer"]
# With $R = A$, the sum $\sum_j n_j g_j$ is $\operatorname{tr}(M^{-1} A^\top D A) = p$. So every design has a
# time where the fitted mean has a variance of at least $p / I$, and the D-optimal design has none where it
# is more. It therefore also minimises the largest variance: D-optimal and G-optimal designs are the same.
# This is the equivalence of Kiefer and Wolfowitz, which gave the theorem its name.

# %% tags=["answer"]
print("\nExercise 3: D and G without random effects")
fixed = cd.Model(model.curve, times=7)
d_optimal, g_optimal = (cd.Problem(fixed, 100, criterion).solve() for criterion in ("D", "G"))
print("D-optimal:", d_optimal.counts, f"limit {d_optimal.certificate.limit[0]:.4f}")
print("G-optimal:", g_optimal.counts, f"largest variance {g_optimal.value:.4f}")

# %%
plt.show()
