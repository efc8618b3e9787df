"""The paper's study and estimator without JAX: what jaxfcf's speed is measured against.

Both studies draw the paper's design, choose the rank by the growth ratio, and return the overall
effect with its HC, QS and Parzen variances, and for a panel the first date's effect and variance.
"""

import numpy as np
from scipy.linalg import blas, eigh, toeplitz

MAX_RANK = EXTRAS = 8
RHO = 0.5


def lag_weights(periods):
    """The HC, QS and Parzen weights of lags 0 … T − 1."""
    x = np.arange(1, periods) / (1.3 * np.sqrt(periods))
    angle = 1.2 * np.pi * x
    qs = 3 * (np.sin(angle) - angle * np.cos(angle)) / angle**3
    parzen = np.where(x > 0.5, 2 * np.clip(1 - x, 0, None) ** 3, 1 + 6 * x * x * (x - 1))
    return np.c_[np.ones(3), np.stack([0 * x, qs, parzen])]


def growth_ratio(leading, total):
    remaining = total - np.r_[0, leading.cumsum()]
    growth = np.diff(np.log(remaining))
    return 1 + int(np.argmax(growth[:-1] / growth[1:]))


def draw(rng, units, periods, series, degree):
    """y and d (N, T), x (L, T) and the controls (N, 2, T)."""
    from scipy.signal import lfilter  # slow to import, and no cold start but this one needs it

    normal = rng.standard_normal((2 + series + 2 * units, periods))
    shocks, x, d, y = np.split(normal, np.cumsum([2, series, units]))
    f = np.empty((2, periods))
    for r, rho in enumerate((RHO, RHO**2)):
        shocks[r, 1:] *= np.sqrt(1 - rho**2)
        f[r] = lfilter([1.0], [1.0, -rho], shocks[r])
    f += 0.5
    controls = x[: 2 * units].reshape(units, 2, periods)
    own_errors = controls[:, 0] + controls[:, 1]
    d += f[0]
    d += own_errors if units == 1 else 0.5 * own_errors
    # In place, so that the controls become columns of x.
    blas.dgemm(1.0, f.T, rng.uniform(-1, 1, (series, 2)).T, beta=1.0, c=x.T, overwrite_c=True)
    b = rng.random((degree + 1, units, 1)) if units > 1 else np.full((degree + 1, 1, 1), 0.5)
    response = b[degree]
    for power in reversed(range(degree)):
        response = response * d + b[power]
    y += response * (f[0] + f[1])
    y -= 0.5 * (controls[:, 0] + controls[:, 1])
    return y, d, x, controls


def leading_factors(x):
    """F̂′ (R, T), from the leading eigenpairs of the smaller Gram matrix: nine, to choose R."""
    series, periods = x.shape
    gram = blas.dsyrk(1.0, x.T, trans=series < periods, lower=True)
    size, total = len(gram), gram.trace()
    wanted = (size - MAX_RANK - 1, size - 1)
    values, vectors = eigh(gram, subset_by_index=wanted, overwrite_a=True, check_finite=False)
    f = vectors.T[::-1][: growth_ratio(values[::-1], total)]
    if series < periods:
        f = f @ x
    return f * np.sqrt(periods / (f * f).sum(axis=1))[:, None]


def design_matrices(f, d, controls, degree, y):
    """(N, P + 1, T): each unit's regressors, and its outcome last."""
    rank = len(f)
    treated = (degree + 1) * rank
    columns = np.empty((len(d), treated + controls.shape[1] + 1, d.shape[1]))
    columns[:, :rank] = f
    for start in range(rank, treated, rank):
        np.multiply(columns[:, start - rank : start], d[:, None], columns[:, start : start + rank])
    columns[:, treated:-1] = controls
    columns[:, -1] = y
    return columns


def marginal_effects(coef, f, d, degree):
    rank = len(f)
    effects = coef[:, rank : 2 * rank] @ f
    for j in range(2, degree + 1):
        effects += (j * coef[:, j * rank : (j + 1) * rank] @ f) * (d if j == 2 else d ** (j - 1))
    return effects


def inference(columns, coef, f, d, x, degree, long_run):
    """The estimates and their variances. `long_run` gives Var(mean) of a score."""
    (units, periods), rank = d.shape, len(f)
    cells = marginal_effects(coef, f, d, degree)
    by_unit = cells.mean(axis=1)
    if units == 1:
        w, y = columns[0, :-1], columns[0, -1]
        mean_slope = np.zeros(len(w))
        powers = np.repeat(np.arange(1, degree + 1), rank)
        mean_slope[rank : rank + len(powers)] = powers * w[: len(powers)].sum(axis=1)
        scores = np.linalg.solve(w @ w.T, mean_slope) @ w * (y - coef[0] @ w) + cells[0] - by_unit
        return [by_unit[0], *long_run(scores)]
    mean_coef = coef.mean(axis=0)
    pooled = mean_coef[rank : 2 * rank] @ f
    gradient = mean_coef[rank : 2 * rank]
    for j in range(2, degree + 1):
        block, power = slice(j * rank, (j + 1) * rank), d if j == 2 else d ** (j - 1)
        pooled = pooled + j * power.mean(axis=0) * (mean_coef[block] @ f)
        gradient = gradient + j * power[:, 0] @ coef[:, block] / units
    loadings = x @ f.T / periods
    exposure = loadings @ np.linalg.solve(loadings.T @ loadings, gradient)
    from_factors = exposure * (x[:, 0] - loadings @ f[:, 0])
    return [
        by_unit.mean(),
        *(long_run(pooled - pooled.mean()) + by_unit.var() / units),
        cells[:, 0].mean(),
        from_factors @ from_factors + cells[:, 0].var() / units,
    ]


def normal_equations(columns):
    moments = columns[:, :-1] @ columns.transpose(0, 2, 1)
    return np.linalg.solve(moments[:, :, :-1], moments[:, :, -1:])[:, :, 0]


def numpy_estimator(periods, degree):
    """Batched normal equations, and each kernel as a ready matrix."""
    kernels = np.stack([toeplitz(weights) for weights in lag_weights(periods)]) / periods**2

    def estimate(y, d, x, controls):
        f = leading_factors(x)
        columns = design_matrices(f, d, controls, degree, y)
        coef = normal_equations(columns)
        return inference(columns, coef, f, d, x, degree, lambda s: kernels @ s @ s)

    return estimate


def overall_estimator(periods, degree):
    """The overall effect and its QS standard error, and nothing else."""
    kernel = toeplitz(lag_weights(periods)[1]) / periods**2

    def estimate(y, d, x, controls):
        f = leading_factors(x)
        coef = normal_equations(design_matrices(f, d, controls, degree, y))
        by_unit = marginal_effects(coef, f, d, degree).mean(axis=1)
        slopes = coef.mean(axis=0)[len(f) : (degree + 1) * len(f)].reshape(degree, -1) @ f
        pooled = slopes[0] + sum(
            j * (d if j == 2 else d ** (j - 1)).mean(axis=0) * slopes[j - 1]
            for j in range(2, degree + 1)
        )
        pooled -= pooled.mean()
        return by_unit.mean(), np.sqrt(pooled @ kernel @ pooled + by_unit.var() / len(d))

    return estimate


def statsmodels_factors(x):
    """`leading_factors` by statsmodels, which is imported late to keep it out of NumPy's memory."""
    from statsmodels.multivariate.pca import PCA

    pca = PCA(x.T, ncomp=MAX_RANK + 1, standardize=False, demean=False)
    return pca.factors[:, : growth_ratio(pca.eigenvals, np.sum(x * x))].T * np.sqrt(x.shape[1])


def statsmodels_estimator(periods, degree):
    """statsmodels' PCA, its OLS for one unit after another, and its HAC sum."""
    from statsmodels.regression.linear_model import OLS
    from statsmodels.stats.sandwich_covariance import S_hac_simple

    kernels = [np.trim_zeros(weights, "b") for weights in lag_weights(periods)]

    def long_run(scores):
        sums = [S_hac_simple(scores, len(w) - 1, lambda _, w=w: w).item() for w in kernels]
        return np.array(sums) / periods**2

    def estimate(y, d, x, controls):
        f = statsmodels_factors(x)
        columns = design_matrices(f, d, controls, degree, y)
        coef = np.array([OLS(unit[-1], unit[:-1].T).fit().params for unit in columns])
        return inference(columns, coef, f, d, x, degree, long_run)

    return estimate


ESTIMATORS = {"numpy": numpy_estimator, "statsmodels": statsmodels_estimator}


def study(peer, cell, replications, seed=0):
    """A row of results for each replication of the cell (N, T, L, J)."""
    rng = np.random.Generator(np.random.SFC64(seed))
    estimate = ESTIMATORS[peer](cell[1], cell[3])
    return np.array([estimate(*draw(rng, *cell)) for _ in range(replications)])
