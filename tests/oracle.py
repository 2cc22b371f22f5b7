"""The defining formulas, written without any of the package's numerical code."""

import itertools

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize

import cvxdesign as cd


def sigma(model):
    """The covariance of the random effects, entry by entry."""
    t, total = model.times, np.zeros((len(model.times),) * 2)
    lag = np.abs(np.subtract.outer(np.arange(len(t)), np.arange(len(t))))
    for term in [] if model.covariance is None else getattr(model.covariance, "terms", [model.covariance]):
        if isinstance(term, cd.ContinuousAR1):
            total += term.variance * term.rho ** np.abs(np.subtract.outer(t, t))
        elif isinstance(term, cd.AR1):
            total += term.variance * term.rho**lag
        elif isinstance(term, cd.CompoundSymmetry):
            total += term.variance * np.where(lag, term.rho, 1)
        elif isinstance(term, cd.RandomIntercept):
            total += term.variance
        elif isinstance(term, cd.RandomSlope):
            Z = np.column_stack([np.ones(len(t)), t])
            total += Z @ term.matrix @ Z.T
        elif isinstance(term, cd.RandomCoefficients):
            Z = model.curve.jacobian(t)[:, [model.parameters.index(n) for n in term.on or model.parameters]]
            total += Z @ term.matrix @ Z.T
        elif isinstance(term, cd.TotalCovariance):
            power = {"cs": lag > 0, "ar1": lag, "car1": np.abs(np.subtract.outer(t, t))}[term.kind]
            correlations = term.correlation if np.ndim(term.correlation) else term.correlation**power
            sd = np.broadcast_to(term.sd, len(t))
            total += correlations * np.outer(sd, sd)
        else:
            total += term.matrix
    return total


def arms(model):
    """Each arm's share, model, and Jacobian in the joint parameters."""
    if isinstance(model, cd.Model):
        return [(1.0, model, model.curve.jacobian(model.times))]
    found = []
    for share, (name, arm) in zip(model.shares, model.models.items(), strict=True):
        A = np.zeros((len(model.times), len(model.parameters)))
        columns = [model.parameters.index(p if p in model.shared else f"{name}.{p}") for p in arm.parameters]
        A[:, columns] = arm.curve.jacobian(arm.times)
        found.append((share, arm, A))
    return found


def mean_score(response, ability, time):
    """Each kind's mean score at these abilities (last axis), its slope, and its variance."""
    by_time = not isinstance(response, cd.ItemBank)

    def parameter(name):
        value = np.asarray(getattr(response, name), dtype=float)
        return (value[time] if by_time and value.ndim else value).reshape(-1, *[1] * ability.ndim)

    if isinstance(response, cd.Poisson):
        return [np.exp(ability - parameter("difficulty"))] * 3
    b, a, g = map(parameter, ("difficulty", "discrimination", "guessing"))
    F, G = (1 / (1 + np.exp(sign * a * (ability - b))) for sign in (-1, 1))
    moments = g + (1 - g) * F, (1 - g) * a * F * G, (g + (1 - g) * F) * (1 - g) * G
    if not getattr(response, "steps", None):
        return moments
    count = len(response.steps)
    moments = np.array([np.broadcast_to(each, (count, *ability.shape)) for each in moments])
    for kind, steps in enumerate(response.steps):
        if steps:
            item = np.broadcast_to(a.ravel(), count)[kind], np.broadcast_to(b.ravel(), count)[kind], steps
            # A tiny imaginary step gives the derivative without a difference.
            chances = score_chances(ability + 1e-30j, *item, response.scoring)
            scores = np.arange(len(steps) + 1)
            mean = chances @ scores
            variance = (chances.real * (scores - mean.real[..., None]) ** 2).sum(axis=-1)
            moments[:, kind] = mean.real, 1e30 * mean.imag, variance
    return moments


def score_chances(ability, a, b, steps, scoring):
    """The chances of the scores from 0 up, along a new last axis, as Muraki and Samejima define them."""
    logits = a * (ability[..., None] - b - np.array(steps))
    one = np.ones_like(logits[..., :1])
    if scoring == "graded":
        at_least = np.concatenate([one, 1 / (1 + np.exp(-logits)), 0 * one], axis=-1)
        return at_least[..., :-1] - at_least[..., 1:]
    sums = np.concatenate([0 * one, np.cumsum(logits, axis=-1)], axis=-1)
    weights = np.exp(sums - sums.real.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


def first_arm(model):
    return arms(model.models[0] if isinstance(model, cd.Bayesian | cd.Maximin) else model)[0][1]


def kinds(model):
    response = first_arm(model).response
    if not isinstance(response, cd.ItemBank):
        return 1
    if response.steps:
        return len(response.steps)
    return max(
        np.size(each)
        for each in (
            response.difficulty,
            response.discrimination,
            response.guessing,
            response.stock,
            response.names,
        )
    )


def item_moments(model, step=0.25, reach=9):
    """Each point's mean slope, the covariance of the mean scores, and the error variances.

    Each pair of times is one double integral on a grid.
    """
    S, mean, K = sigma(model), model.curve.mean(model.times), kinds(model)
    z = np.arange(-reach, reach + step / 2, step)
    w, sd, J = np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum(), np.sqrt(np.diag(S)), len(mean)
    alone = [
        [np.broadcast_to(f, (K, len(z))) for f in mean_score(model.response, mean[j] + sd[j] * z, j)]
        for j in range(J)
    ]
    C = np.zeros((J, K, J, K))
    for i, j in itertools.product(range(J), repeat=2):
        along = S[i, j] / sd[i] if sd[i] else 0
        given = mean[j] + along * z[:, None] + np.sqrt(max(S[j, j] - along**2, 0)) * z
        first, second = alone[i][0], mean_score(model.response, given, j)[0] @ w
        C[i, :, j] = (first - (first @ w)[:, None]) * w @ (second - (second @ w)[:, None]).T
    slope, noise = (np.concatenate([each[k] @ w for each in alone]) for k in (1, 2))
    return slope, C.reshape(J * K, -1), noise


def patterns(model, **grid):
    """For each arm and pattern of visits: the share of subjects, A, Σ, the errors and who is present."""
    for share, arm, A in arms(model):
        count = len(arm.times)
        stay = np.append(np.ones(count) if arm.retention is None else arm.retention, 0)
        time = np.repeat(np.arange(count), kinds(arm))
        if arm.response is None:
            S, errors = sigma(arm), np.broadcast_to(arm.error_variance, count)
        else:
            slope, S, errors = item_moments(arm, **grid)
            A = slope[:, None] * A[time]
        for last in np.flatnonzero(stay[:-1] > stay[1:]):
            for chance, comes in visits_attended(arm, last):
                yield share * (stay[last] - stay[last + 1]) * chance, A, S, errors, comes[time]


def visits_attended(arm, last):
    """Every set of visits that a subject who stays up to `last` can come to, with its chance."""
    count = len(arm.times)
    chances = np.broadcast_to(1.0 if arm.attendance is None else arm.attendance, count) * (
        np.arange(count) <= last
    )
    for comes in itertools.product(
        *([True] if c == 1 else [False] if c == 0 else [True, False] for c in chances)
    ):
        yield np.prod(np.where(comes, chances, 1 - chances)), np.array(comes)


def full_information(model, counts, **grid):
    """A'F'V⁻¹FA, with one row and column of V for every single item."""
    M, counts = 0, np.ravel(counts)
    for share, A, S, errors, present in patterns(model, **grid):
        F = np.repeat(np.eye(len(counts)), np.asarray(counts, dtype=int) * present, axis=0)
        V = np.diag(F @ errors) + F @ S @ F.T
        M = M + share * A.T @ F.T @ np.linalg.solve(V, F @ A)
    return M


def information(model, designs, parts=None):
    """Lemma 1 as the paper writes it, for a stack of designs with any real counts."""
    M = 0
    for share, A, S, errors, present in parts or patterns(model):
        root = np.sqrt(np.maximum(designs, 0) * present)[:, :, None]
        M = M + share * (root * A).mT @ np.linalg.solve(np.diag(errors) + root * S * root.mT, root * A)
    return M


def targets(model, criterion):
    names = model.parameters
    if isinstance(criterion, cd.IOptimal | cd.GOptimal):
        if criterion.times is not None:
            return model.curve.jacobian(criterion.times).T
        return np.vstack([A for _, _, A in arms(model)]).T
    listed = [criterion.target] if isinstance(criterion, cd.COptimal) else criterion.of or names
    return np.column_stack([np.eye(len(names))[names.index(t)] if isinstance(t, str) else t for t in listed])


def scenario_loss(model, criterion):
    """One model's loss as a function of a stack of designs; infinite where a target is not estimable."""
    parts, Q = list(patterns(model)), targets(model, criterion)
    even = information(model, np.ones((1, len(parts[0][1]))), parts)[0]
    white = np.linalg.inv(np.linalg.cholesky(even))
    parts, Q = [(share, A @ white.T, *rest) for share, A, *rest in parts], white @ Q

    return lambda designs: matrix_loss(information(model, designs, parts), Q, criterion)


def needs_whole_numbers(problem):
    lattice = cd.MaxVisits | cd.MinGap | cd.MinPerVisit | cd.MultipleOf
    return any(isinstance(c, lattice) or np.any(getattr(c, "visit_cost", 0)) for c in problem.constraints)


def loss_function(problem, own_optima=None, among_schedules=False):
    """The problem's loss, proportional to the subjects needed. Maximin takes each model's optimum."""
    model, criterion = problem.model, problem.criterion
    members = model.models if isinstance(model, cd.Bayesian | cd.Maximin) else [model]
    losses = [scenario_loss(member, criterion) for member in members]
    if isinstance(model, cd.Maximin):
        if own_optima is None and (among_schedules or needs_whole_numbers(problem)):
            designs = whole_designs(problem)
            own_optima = [designs[loss(designs).argmin()] for loss in losses]
        elif own_optima is None:
            own_optima = [
                optimum(cd.Problem(m, problem.items, criterion, problem.constraints))[0] for m in members
            ]
        best = np.array([loss(np.array([own]))[0] for loss, own in zip(losses, own_optima, strict=True)])
        return lambda designs: (np.array([loss(designs) for loss in losses]) / best[:, None]).max(axis=0)
    weights = model.weights if isinstance(model, cd.Bayesian) else np.ones(1)
    if isinstance(criterion, cd.DOptimal):
        weights = weights * [targets(member, criterion).shape[1] for member in members]
        return lambda designs: np.exp(weights @ np.log([loss(designs) for loss in losses]) / weights.sum())
    return lambda designs: weights @ np.array([loss(designs) for loss in losses])


def slacks(problem, designs, whole):
    """How far inside each constraint each design is; negative where it breaks one."""
    found, by_kind = [designs], designs.reshape(len(designs), len(problem.model.times), -1)
    designs, bank = by_kind.sum(axis=2), first_arm(problem.model).response
    if getattr(bank, "stock", None) is not None:
        found.append(np.minimum(bank.stock, 1e9) - by_kind.sum(axis=1))
    for c in problem.constraints:
        if isinstance(c, cd.Bounds):
            found += [designs - c.lower, np.minimum(c.upper, 1e9) - designs]
        elif isinstance(c, cd.LinearConstraint):
            values = (
                designs @ c.matrix.T if c.matrix.ndim == 2 else (by_kind[:, None] * c.matrix).sum(axis=(2, 3))
            )
            found += [values - np.maximum(c.lower, -1e9), np.minimum(c.upper, 1e9) - values]
        elif isinstance(c, cd.Budget):
            cost = (by_kind * c.item_cost).sum(axis=2) if np.ndim(c.item_cost) == 2 else designs * c.item_cost
            cost = cost + whole * (designs > 0) * c.visit_cost
            found.append(c.total - cost.sum(axis=1, keepdims=True))
        elif whole and isinstance(c, cd.MaxVisits):
            found.append(c.k - (designs > 0).sum(axis=1, keepdims=True))
        elif whole and isinstance(c, cd.MinGap):
            close = np.triu(np.abs(np.subtract.outer(*[problem.model.times] * 2)) < c.time - 1e-9, 1)
            found.append(-np.einsum("ni,ij,nj->n", designs, close, designs)[:, None])
        elif whole and isinstance(c, cd.MinPerVisit):
            found.append(np.where(designs > 0, designs - c.m, 0))
        elif whole:
            found.append(-(designs % c.k))
    return np.hstack(found)


def allowed(problem, designs, whole):
    total = (
        True if problem.items is None else np.abs(designs.sum(axis=1) - problem.items) < 1e-9 * problem.items
    )
    return total & (slacks(problem, designs, whole) > -1e-9).all(axis=1)


def whole_designs(problem):
    """Every allowed whole-number design."""
    count, total = len(problem.model.times) * kinds(problem.model), problem.items
    if total is None:  # what is not spent goes to one more time
        budget = next(c for c in problem.constraints if isinstance(c, cd.Budget))
        total = int(budget.total / np.min(budget.item_cost) + 1e-9)
    places = count + (problem.items is None)
    bars = np.array(list(itertools.combinations(range(total + places - 1), places - 1)))
    designs = (np.diff(bars, prepend=-1, append=total + places - 1) - 1)[:, :count].astype(float)
    return designs[allowed(problem, designs, True)]


def schedule_information(model, counts, variances=False):
    """One subject's information in each arm, from V with a row for every single item."""
    found, counts = [], np.ravel(counts).astype(int)
    for _, arm, A in arms(model):
        if arm.response is not None:
            own = full_information(arm, counts)
            turn = np.linalg.lstsq(arm.curve.jacobian(arm.times), A)[0]
            found.append(turn.T @ own @ turn)
            continue
        M, W = 0, 0
        for share, _, S, errors, present in patterns(arm):
            F = np.repeat(np.eye(len(counts)), counts * present, axis=0)
            inverse = np.linalg.inv(np.diag(F @ errors) + F @ S @ F.T)
            M = M + share * A.T @ F.T @ inverse @ F @ A
            if variances:
                parts = [inverse @ F @ slope @ F.T for slope in variances] + [inverse] * bool(errors.any())
                W = W + share * np.array([[np.trace(a @ b) / 2 for a in parts] for b in parts])
        found.append(block_diag(M, W) if variances else M)
    return np.array(found)


def matrix_loss(M, Q, criterion):
    """The loss of a stack of information matrices; infinite where a target is not estimable."""
    inverse = np.linalg.pinv(M, 1e-13, hermitian=True)
    C = Q.T @ inverse @ Q
    if isinstance(criterion, cd.DOptimal):
        value = np.abs(np.linalg.det(C)) ** (1 / Q.shape[1])
    elif isinstance(criterion, cd.EOptimal):
        value = np.linalg.eigvalsh(C)[:, -1]
    elif isinstance(criterion, cd.GOptimal):
        value = np.diagonal(C, axis1=1, axis2=2).max(axis=1)
    else:
        value = np.trace(C, axis1=1, axis2=2) / (Q.shape[1] if isinstance(criterion, cd.IOptimal) else 1)
    estimable = (np.abs(M @ inverse @ Q - Q).max(axis=1) <= 1e-5 * np.abs(Q).max(axis=0)).all(axis=1)
    return np.where(estimable, value, np.inf)


def optimum(problem, loss=None):
    """A good approximate design and its loss, from a general optimiser with numerical derivatives."""
    loss, count = loss or loss_function(problem), len(problem.model.times) * kinds(problem.model)
    size = problem.items or next(
        c.total / np.mean(c.item_cost) for c in problem.constraints if hasattr(c, "total")
    )
    limits = [
        {"type": "ineq", "fun": lambda w: np.minimum(slacks(problem, size * w[None], False)[0] / size, 1)}
    ]
    if problem.items:
        limits.append({"type": "eq", "fun": lambda w: w.sum() - 1})

    def objective(w):
        step = 1e-7 * np.eye(count)
        values = np.log(np.minimum(loss(size * np.vstack([w, w + step, np.maximum(w - step, w / 2)])), 1e300))
        return values[0], (values[1 : count + 1] - values[count + 1 :]) / (1e-7 + np.minimum(1e-7, w / 2))

    options = {"ftol": 1e-15, "maxiter": 300}
    start, bounds = np.full(count, 1 / count), [(1e-10, None)] * count
    found = minimize(
        objective, start, jac=True, method="SLSQP", bounds=bounds, constraints=limits, options=options
    )
    return size * found.x, loss(size * found.x[None])[0]
