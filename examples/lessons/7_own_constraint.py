# %% [markdown]
# # 7. A constraint of your own
#
# The package has bounds, budgets and linear constraints. Your study may need something else. If it is
# convex, you can add it to the package's conic program, and still prove the answer optimal.
#
# ## Take the program out
#
# `to_cvxpy()` returns the scaled LMI of lessons 2 and 4 in three parts: an expression for the `counts`, the
# `objective`, and the `constraints` that tie the two together. Add yours to the list, and solve.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxdesign as cd

np.set_printoptions(precision=2, suppress=True)

model = cd.Model(cd.Exponential(0, 1, 1), times=7, covariance=cd.AR1(variance=0.1, rho=0.8))
problem = cd.Problem(model, items=100)
free = problem.solve()
conic = problem.to_cvxpy()


def solve_with(*own):
    """The best counts under the problem's constraints and our own."""
    program = cp.Problem(conic.objective, [*conic.constraints, *own])
    program.solve(solver="CLARABEL")
    if conic.counts.value is None:
        raise ValueError(f"No design was found: the program is {program.status}.")
    return np.maximum(conic.counts.value, 0)


# %% [markdown]
# Begin with a case whose answer you can check. At most 40 items in the first two tests is a linear
# constraint, which the package also knows.

# %%
by_hand = solve_with(conic.counts[0] + conic.counts[1] <= 40)
early = cd.LinearConstraint([1, 1, 0, 0, 0, 0, 0], upper=40)
built_in = cd.Problem(model, items=100, constraints=[early]).solve()
print("Free:    ", free.counts)
print("By hand: ", by_hand)
print("Built in:", built_in.counts)

# %% [markdown]
# ## A constraint that is not linear
#
# Tests of very different lengths are hard to timetable, and may change how subjects behave. Let us limit
# the *roughness* of the design, the size of its changes from one test to the next:
#
# $$\sqrt{\sum_j (n_{j+1} - n_j)^2} \le 12.$$
#
# CVXPY accepts a constraint when its rules can show it to be convex. The main patterns are
# `convex <= concave` and `affine == affine`. A norm of an affine expression is convex, so ours passes.


# %%
def roughness(counts):
    return cp.norm(cp.diff(counts))


smooth = solve_with(roughness(conic.counts) <= 12)
print(f"Free:   {free.counts}, roughness {roughness(free.counts).value:.1f}")
print(f"Smooth: {smooth}, roughness {roughness(smooth).value:.1f}")
print(f"Efficiency against the free optimum: {problem.efficiency(smooth):.4f}")

# %% [markdown]
# ## What does it cost?
#
# The limit of 12 was a guess. A `cp.Parameter` lets us try many limits while CVXPY compiles the program only
# once. A limit of zero would allow the uniform design alone.

# %%
limit = cp.Parameter(nonneg=True)
program = cp.Problem(conic.objective, [*conic.constraints, roughness(conic.counts) <= limit])
limits, efficiencies = np.linspace(1, 40, 27), []
for limit.value in limits:
    program.solve(solver="CLARABEL")
    efficiencies.append(problem.efficiency(conic.counts.value))

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
left.bar(model.times - 0.2, free.counts, width=0.4, label="free")
left.bar(model.times + 0.2, smooth, width=0.4, label="roughness at most 12")
left.set(xlabel="time", ylabel="items")
left.legend(frameon=False)
right.plot(limits, efficiencies)
right.plot(12, problem.efficiency(smooth), "C1o")
right.set(xlabel="limit on the roughness", ylabel="D-efficiency")

# %% [markdown]
# The curve is concave: the first bit of freedom is worth the most.
#
# ## Prove it
#
# The package does not know your constraint. So `certify` compares your design with the *free* optimum, and
# calls it merely feasible. But lesson 3's argument works for any set $S$ of allowed designs. Only the best
# rival on the tangent changes:
#
# $$\operatorname{eff}_S(n) \ge \frac{p}{p + \max_{m \in S} g^\top m - g^\top n}.$$
#
# The sensitivity $g$ comes with the certificate. The maximum is a small convex problem with no matrix in it.

# %%
judged = problem.certify(smooth)
g = judged.certificate.sensitivity
rival = cp.Variable(7, nonneg=True)
tangent = cp.Problem(cp.Maximize(g @ rival), [cp.sum(rival) == 100, roughness(rival) <= 12])
own_bound = 3 / (3 + tangent.solve(solver="CLARABEL") - g @ smooth)
print(f"Against all designs:    {judged.status}, at least {judged.certificate.efficiency_bound:.4f}")
print(f"Against smooth designs: at least {own_bound:.4f}")

# %% [markdown]
# This bound trusts the solver on the small problem, to its tolerance. The package's own bounds do not.
#
# ## Whole numbers
#
# A study needs whole items. `solve_exact` does not know your constraint, and neither do the exchanges with
# which `round` improves a design: both would head for the free optimum. With `exchange=False`, `round` only
# rounds, and stays near your counts. Even that can cross your limit, so check the constraint again. If it is
# broken, solve with a slightly tighter limit.

# %%
for tighter in np.arange(12, 0, -0.25):
    whole = problem.round(solve_with(roughness(conic.counts) <= tighter), exchange=False).counts
    print(f"Rounded from a limit of {tighter:5.2f}: {whole}, roughness {roughness(whole).value:.2f}")
    if roughness(whole).value <= 12:
        break
kept = problem.efficiency(whole) / problem.efficiency(smooth)
print(f"The whole numbers keep {kept:.2%} of the smooth design's efficiency.")

# %% [markdown]
# This need not be the best smooth design in whole numbers. But none can beat the fractional one, so the last
# line shows how little there is left to gain.
#
# ## Exercises
#
# **Exercise 1.** Subjects tire, so a test of $n_j$ items takes $n_j + n_j^2 / 20$ minutes. Find the best
# design that takes at most 190 minutes in all.

# %% [markdown] tags=["answer"]
# A sum of squares is convex, and it stands on the smaller side. Lesson 4 applies to your constraints too:
# square the shares, which are below 1, and not the counts.

# %% tags=["answer"]
print("\nExercise 1: a limit of 190 minutes")
minutes = cp.sum(conic.counts) + 100**2 / 20 * cp.sum_squares(conic.counts / 100)
rested = solve_with(minutes <= 190)
print(f"{rested}: {minutes.value:.1f} minutes, efficiency {problem.efficiency(rested):.4f}")

# %% [markdown]
# **Exercise 2.** Ask for a roughness of *at least* 50. What happens, and why must it?

# %% [markdown] tags=["answer"]
# CVXPY refuses, and it is right: the set is not convex. Two rough designs can have a smooth average. "No
# items, or at least ten" fails in the same way, which is why `MinPerVisit` needs `solve_exact`.

# %% tags=["answer"]
print("\nExercise 2: a roughness of at least 50")
rough_enough = roughness(conic.counts) >= 50
print("CVXPY accepts it:", rough_enough.is_dcp())
one, other = np.array([50, 0, 25, 0, 25, 0, 0]), np.array([0, 40, 0, 30, 0, 30, 0])
for name, counts in (("one", one), ("other", other), ("average", (one + other) / 2)):
    print(f"{name:8} has roughness {roughness(counts).value:.1f}")

# %% [markdown]
# **Exercise 3.** A referee doubts the curve, and wants a design that is at least 90% efficient for seven
# unrelated means (`cd.Unstructured()`). Find the best such design for the exponential curve. Hint: export a
# second problem, and make the two share their counts.

# %% [markdown] tags=["answer"]
# For D, the exported objective is $\log \det M$. It is concave, so a lower limit on it is a convex
# constraint. With seven parameters, 90% efficiency means a value within $7 \log 0.9$ of the optimum.

# %% tags=["answer"]
print("\nExercise 3: 90% efficiency for unrelated means")
doubt = cd.Problem(cd.Model(cd.Unstructured(), 7, model.covariance), items=100)
second = doubt.to_cvxpy()
floor = doubt.solve().value + 7 * np.log(0.9)
agreed = solve_with(*second.constraints, second.counts == conic.counts, second.objective.expr >= floor)
print("Design:", agreed)
print(f"Efficiency for the curve: {problem.efficiency(agreed):.4f}")
print(f"Efficiency for the means: {doubt.efficiency(agreed):.4f}")

# %%
plt.show()
