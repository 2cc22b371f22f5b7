# %% [markdown]
# # 2. From Lemma 1 to the LMI
#
# The D-criterion is concave in the design, so every local maximum is global. But a conic solver
# cannot use that fact until it can *see* it. In this lesson we rewrite the problem in three steps,
# solve it in about twenty lines of CVXPY, and check the answer against the package.
#
# ## What a conic solver accepts
#
# Write $X \succeq Y$ when $X - Y$ is positive semidefinite. Statisticians know this order: it is the
# sense in which one estimator's covariance exceeds another's. A **linear matrix inequality** (LMI) is
# a constraint
#
# $$K_0 + x_1 K_1 + \dots + x_m K_m \succeq 0$$
#
# on variables $x$, with fixed symmetric matrices $K_i$. Mixtures of semidefinite matrices are
# semidefinite, so the $x$ that satisfy it form a convex set. A conic solver takes LMIs, linear
# constraints and an objective such as $\log \det$ of a variable matrix, and finds the global optimum
# with no starting point or step size from you.
#
# ## The obstacle
#
# Lesson 1's formula for $M$ divides by the counts, so it fails at a time without items. Lemma 1 of
# [the paper](../../docs/paper.md) holds for every design. With $D = \operatorname{diag}(n_j / \sigma^2)$,
#
# $$M(n) = A^\top D^{1/2} (\mathbf{I} + D^{1/2} \Sigma D^{1/2})^{-1} D^{1/2} A.$$
#
# (The bold $\mathbf{I}$ is the identity matrix.) Here the counts sit under square roots and inside an
# inverse, which is far from linear.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxdesign as cd

np.set_printoptions(precision=3, suppress=True)

model = cd.Model(cd.Exponential(0, 1, 1), times=7, covariance=cd.AR1(variance=0.5, rho=0.6))
A, Sigma = model.curve.jacobian(model.times), model.covariance_matrix()
trial = np.array([40.0, 30, 0, 0, 10, 0, 20])  # the error variance is 1, so D = diag(n)

root = np.diag(np.sqrt(trial))
lemma = A.T @ root @ np.linalg.solve(np.eye(7) + root @ Sigma @ root, root @ A)
print("The information matrix, by Lemma 1:", lemma, sep="\n")

# %% [markdown]
# ## Step 1: remove the square roots
#
# Factor $\Sigma = L L^\top$, where $L$ has $r$ columns. Woodbury's identity turns the lemma into
#
# $$M(n) = A^\top D A - A^\top D L \, (\mathbf{I} + L^\top D L)^{-1} L^\top D A.$$
#
# Read it as the information without random effects, less what they take away.
#
# ## Step 2: recognise a Schur complement
#
# The pattern $K_{11} - K_{12} K_{22}^{-1} K_{21}$ is the **Schur complement** of a block matrix, here of
#
# $$K(n) = \begin{pmatrix} A^\top D A & A^\top D L \\ L^\top D A & \mathbf{I} + L^\top D L \end{pmatrix}.$$
#
# You have met this matrix. Write the random effects as $\gamma = L u$ with standard normal $u$. Then $K$ is
# the matrix of Henderson's mixed model equations for $(\beta, u)$, and its Schur complement is the
# information left for $\beta$ when $u$ is a nuisance. What matters is that **$K$ is linear in the
# counts**, but for a constant.

# %%
L = np.linalg.cholesky(Sigma)
F = np.hstack([A, L])
K = F.T @ np.diag(trial) @ F + np.diag([0] * 3 + [1] * 7)
schur = K[:3, :3] - K[:3, 3:] @ np.linalg.solve(K[3:, 3:], K[3:, :3])
print("The Schur complement is Lemma 1's matrix:", np.allclose(schur, lemma))

# %% [markdown]
# ## Step 3: trade the inverse for an inequality
#
# If $K_{22}$ is positive definite, a block matrix is semidefinite exactly when its Schur complement
# is. (For a covariance matrix, this says that conditional variances cannot be negative.) Subtracting a
# symmetric $T$ from the top left block subtracts it from the complement. Therefore
#
# $$M(n) \succeq T \quad \Longleftrightarrow \quad
# K(n) - \begin{pmatrix} T & 0 \\ 0 & 0 \end{pmatrix} \succeq 0.$$
#
# The right side is an LMI in $n$ and $T$ together. We can watch it work: take $T = s M$ and raise $s$.

# %%
corner = np.eye(10, 3)  # corner @ T @ corner.T puts T in the top left block
factors = np.linspace(0.5, 1.5, 101)
smallest = np.array([np.linalg.eigvalsh(K - s * corner @ lemma @ corner.T)[0] for s in factors])

figure, ax = plt.subplots(figsize=(6.4, 3.2), layout="constrained")
ax.plot(factors, smallest)
ax.axhline(0, color="0.6", linewidth=0.8)
ax.axvline(1, color="0.6", linewidth=0.8)
ax.set(xlabel="$s$", ylabel="smallest eigenvalue", title="The LMI holds for $T = sM$ up to $s = 1$")

# %% [markdown]
# ## The program
#
# Make $T$ a variable, and maximise $\log \det T$ under the LMI. The determinant grows with $T$, so the
# solver pushes $T$ up until it equals $M(n)$, and chooses $n$ to give it the most room.


# %%
def solve_by_hand(model, items, score=cp.log_det):
    """Maximise score(M) over the designs. Returns the counts, T and the value."""
    A = model.curve.jacobian(model.times)
    variances, directions = np.linalg.eigh(model.covariance_matrix())
    kept = variances > 1e-12  # unlike Cholesky's factor, this L allows a singular Sigma
    L = directions[:, kept] * np.sqrt(variances[kept])
    (J, p), r = A.shape, L.shape[1]

    n = cp.Variable(J, nonneg=True)
    T = cp.Variable((p, p), symmetric=True)
    F, corner = np.hstack([A, L]), np.eye(p + r, p)
    K = F.T @ cp.diag(n / model.error_variance) @ F + np.diag([0] * p + [1] * r)

    constraints = [cp.sum(n) == items, K - corner @ T @ corner.T >> 0]
    program = cp.Problem(cp.Maximize(score(T)), constraints)
    program.solve(solver="CLARABEL")
    return n.value, T.value, program.value


counts, T, value = solve_by_hand(model, items=100)

# %% [markdown]
# In CVXPY, `>>` is $\succeq$. Name the solver: the default may be one that stops at a low accuracy.
#
# ## The check

# %%
problem = cd.Problem(model, items=100)
best = problem.solve()
print(f"By hand:   {counts}  log det {value:.6f}")
print(f"cvxdesign: {best.counts}  log det {best.value:.6f}")
print(f"Largest entry of M(n) - T: {np.abs(model.information(counts) - T).max():.0e}")
print(f"Efficiency of our design:  {problem.efficiency(counts):.8f}")

# %% [markdown]
# The package solves this same LMI. It adds a change of coordinates (lesson 4), a few Newton steps for
# the last digits, and a proof that does not rely on the solver (lesson 3).
#
# ## Exercises
#
# **Exercise 1.** An A-optimal design minimises the sum of the variances, $\operatorname{tr} M^{-1}$. Find it
# with `cp.tr_inv`. Which property of a criterion lets $T$ stand in for $M$?

# %% [markdown] tags=["answer"]
# The score must never get worse as $T$ grows in the order $\succeq$, so that nothing is gained by leaving
# $T$ below $M$. It must also be concave. The LMI does not change.

# %% tags=["answer"]
print("\nExercise 1: the A-optimal design")
a_counts, _, _ = solve_by_hand(model, 100, score=lambda T: -cp.tr_inv(T))
a_problem = cd.Problem(model, items=100, criterion="A")
print("By hand:  ", a_counts)
print("cvxdesign:", a_problem.solve().counts)

# %% [markdown]
# **Exercise 2.** At $\rho = 1$ a subject has one effect for all times, and $\Sigma$ has no inverse. Does
# the program still work? How large is its LMI?

# %% [markdown] tags=["answer"]
# It works, because no step inverted $\Sigma$ or $D$. The factor $L$ has one column, so the LMI shrinks
# from order $3 + 7$ to order $3 + 1$.

# %% tags=["answer"]
print("\nExercise 2: a singular covariance")
singular = model.replace(rho=1)
singular_counts, _, _ = solve_by_hand(singular, 100)
print("Rank of Sigma:", np.linalg.matrix_rank(singular.covariance_matrix()))
print("By hand:  ", singular_counts)
print("cvxdesign:", cd.Problem(singular, items=100).solve().counts)

# %% [markdown]
# **Exercise 3.** Use the LMI to prove that $M$ is concave as a matrix: the average of two designs has at
# least the average of their information matrices. Check it on an example.

# %% [markdown] tags=["answer"]
# The pairs $(n, M(n))$ and $(m, M(m))$ both satisfy the LMI. Its solutions form a convex set, so their
# average satisfies it too, and by step 3 this says
#
# $$M\left(\frac{n + m}{2}\right) \succeq \frac{M(n) + M(m)}{2}.$$
#
# As $\log \det$ is concave and increasing, the D-criterion is concave. That is the paper's Lemma 2.

# %% tags=["answer"]
print("\nExercise 3: the information is concave")
other = trial[::-1]
surplus = model.information((trial + other) / 2) - (model.information(trial) + model.information(other)) / 2
print("Eigenvalues of the surplus:", np.linalg.eigvalsh(surplus))

# %%
plt.show()
