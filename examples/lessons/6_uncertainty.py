# %% [markdown]
# # 6. Local, Bayesian and maximin designs
#
# The information of a nonlinear curve depends on its parameters, which are what the study is meant to find.
# So far we have planned as if we knew them. This lesson measures what a wrong guess costs, and compares two
# ways to plan for a range of guesses.
#
# ## A local design, and a wrong guess
#
# We can test at ten times in 24 weeks. Subjects differ by a constant, and we guess that they learn at a
# rate of 1 per week. The optimum for one guess is called **locally optimal**.

# %%
import matplotlib.pyplot as plt
import numpy as np

import cvxdesign as cd
import cvxdesign.plot

np.set_printoptions(precision=1, suppress=True)

weeks = [0, 1, 2, 3, 4, 6, 8, 12, 16, 24]
model = cd.Model(cd.Exponential(0, 1, rate=1), weeks, covariance=cd.RandomIntercept(0.5))
problem = cd.Problem(model, items=60)
local = problem.solve()

for rate in (0.1, 0.3, 1):
    truth = cd.Problem(model.replace(rate=rate), items=60)
    optimum, kept = truth.solve().counts, truth.efficiency(local)
    print(f"True rate {rate:3}: optimum {optimum}, ours is {kept:.0%} efficient")

# %% [markdown]
# The mean is most sensitive to the rate near the time $1 / \text{rate}$. If learning is ten times slower than
# we thought, our middle visit comes far too early.
#
# ## Bayesian: do well on average
#
# Give the possible parameters $\theta_k$ prior weights $\pi_k$, and maximise
#
# $$\sum_k \pi_k \log \det M(n, \theta_k).$$
#
# A weighted sum of concave functions is concave, so all of lessons 2 and 3 carries over, with one LMI for
# each $\theta_k$. The prior serves the planning only; the data may be analysed without it. We think that the
# rate is near 0.7, within a factor of two or so, and put that belief on a grid.

# %%
rates = np.geomspace(0.1, 2, 15)
models = [model.replace(rate=rate) for rate in rates]
prior = np.exp(-0.5 * (np.log(rates / 0.7) / 0.6) ** 2)
prior /= prior.sum()
bayesian = cd.Problem(cd.Bayesian(models, prior), items=60).solve()

# %% [markdown]
# ## Maximin: do well in the worst case
#
# If you can give a range but no weights, maximise the lowest efficiency:
#
# $$\min_k \left( \frac{\det M(n, \theta_k)}{\det M(n_k^*, \theta_k)} \right)^{1/p},$$
#
# where $n_k^*$ is the local optimum for $\theta_k$. Dividing by it matters. Otherwise the worst case would be
# whichever rate is hardest to estimate under *any* design. A minimum of concave functions is concave, so this
# is again a convex problem.

# %%
maximin = cd.Problem(cd.Maximin(models), items=60).solve()

designs = {"local": local.counts, "Bayesian": bayesian.counts, "maximin": maximin.counts}
figure, axes = plt.subplots(3, 1, figsize=(6.4, 4.6), sharex=True, sharey=True, layout="constrained")
for ax, (name, counts), colour in zip(axes, designs.items(), ("C0", "C1", "C2"), strict=True):
    ax.bar(weeks, counts, color=colour)
    ax.set(title=name, ylabel="items", xticks=weeks)
ax.set_xlabel("week")

# %% [markdown]
# Both spread the middle visit over several weeks, as insurance. Here is what it buys and what it costs.

# %%
designs["uniform"] = np.full(10, 6.0)
ax = cvxdesign.plot.efficiency(problem, designs, "rate", np.geomspace(0.1, 2, 60))
ax.set_xscale("log")

truths = [cd.Problem(each, items=60) for each in models]
scores = {}
print("design    at the guess  prior average  worst")
for name, counts in designs.items():
    each = np.array([truth.efficiency(counts) for truth in truths])
    scores[name] = problem.efficiency(counts), np.exp(prior @ np.log(each)), each.min()
    print("{:8}  {:12.3f}  {:13.3f}  {:5.3f}".format(name, *scores[name]))

# %% [markdown]
# Each of the three wins the column that it was built for. (The average is geometric, as the Bayesian
# criterion is a mean of logarithms.) Which column matters is a question for the planner, not the solver.
#
# ## Maximin is Bayesian, for a pessimist
#
# In lesson 3 each constraint had a price. Maximin has one constraint for each model, "this efficiency is at
# least the worst", and their prices add up to one. They form the **least favourable prior**: the one that an
# opponent would choose. By complementary slackness it weights only models where the worst case is reached.

# %%
proof = maximin.certificate
for rate, efficiency, weight in zip(rates, proof.efficiencies, proof.least_favourable, strict=True):
    if weight > 1e-6:
        print(f"rate {rate:.2f}: efficiency {efficiency:.4f}, weight {weight:.3f}")

# %% [markdown]
# ## Exercises
#
# **Exercise 1.** Find the Bayesian design under the least favourable prior. What do you expect?

# %% [markdown] tags=["answer"]
# It is the maximin design. This is the minimax theorem, and it is how the package proves a maximin design
# optimal: no design's worst case can beat the best average under any prior.

# %% tags=["answer"]
print("\nExercise 1: the least favourable prior")
pessimist = cd.Problem(cd.Bayesian(models, proof.least_favourable), items=60).solve()
print("Bayesian:", pessimist.counts)
print("Maximin: ", maximin.counts)

# %% [markdown]
# **Exercise 2.** To save time, a colleague lists only the two ends of the range. The result is certified
# optimal. Is its worst efficiency over the range what the certificate says?

# %% [markdown] tags=["answer"]
# No. The certificate covers the listed models and no others, and the design is weakest between them. Check a
# maximin design on a finer grid, and add the worst value to the list until nothing changes.

# %% tags=["answer"]
print("\nExercise 2: only the ends of the range")
ends = cd.Problem(cd.Maximin.from_grid(model, {"rate": [0.1, 2]}), items=60).solve()
between = min(truth.efficiency(ends) for truth in truths)
print(f"Worst at the ends: {ends.value:.3f}; worst on our 15 rates: {between:.3f}")

# %% [markdown]
# **Exercise 3.** We are just as unsure of the plateau. Add a prior on it with `cd.Bayesian.from_prior`. How
# does the local design change?

# %% [markdown] tags=["answer"]
# Not at all. The plateau only scales one column of the Jacobian, which adds a constant to $\log \det M$. For
# D-optimal designs, spend your effort on the parameters that enter the curve nonlinearly, and on the
# covariance.

# %% tags=["answer"]
print("\nExercise 3: a prior on the plateau")
unsure = cd.Problem(cd.Bayesian.from_prior(model, {"plateau": cd.Uniform(0.2, 5)}), items=60).solve()
print("With the prior:", unsure.counts)
print("Local:         ", local.counts)

# %%
plt.show()
