"""Clusters written out subject by subject, with the full covariance matrix of all their scores."""

import numpy as np
from scipy.linalg import block_diag


def cluster_matrices(regressors, within, between, errors, counts, visits_by_subject):
    """X and V of one cluster. Each subject has a mask of the visits that she comes to."""
    counts = np.asarray(counts, dtype=float)
    seen = [np.flatnonzero(np.asarray(mask, dtype=bool) & (counts > 0)) for mask in visits_by_subject]
    own = within + np.diag(errors / np.where(counts > 0, counts, 1))
    rows = np.concatenate(seen)
    return regressors[rows], block_diag(*(own[np.ix_(s, s)] for s in seen)) + between[np.ix_(rows, rows)]


def cluster_information(*arguments):
    """That of the whole cluster."""
    X, V = cluster_matrices(*arguments)
    return X.T @ np.linalg.solve(V, X) if len(V) else np.zeros((X.shape[1],) * 2)


def line_information(times, within, between, error, counts, size):
    """Per subject, for straight lines with random coefficients of these two covariances."""
    A = np.column_stack([np.ones(len(times)), times])
    everyone = np.ones((size, len(times)))
    return cluster_information(A, A @ within @ A.T, A @ between @ A.T, error, counts, everyone) / size


def whole_designs(items, times):
    """All ways to give so many items at so many times."""
    if times == 1:
        return [(items,)]
    return [(first, *rest) for first in range(items + 1) for rest in whole_designs(items - first, times - 1)]
