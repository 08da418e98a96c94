"""The definitions, written the slow and obvious way: dense, float64, and on X itself. Nothing here uses bigfam."""

import numpy as np


def standardise(g):
    """g is (variants, samples) with NaN for missing."""
    x = np.nan_to_num(g - np.nanmean(g, axis=1, keepdims=True))
    return x / x.std(axis=1, ddof=1, keepdims=True)


def king(g):
    """Return the (samples, samples) kinship, and the number of variants called in both."""
    called = (~np.isnan(g)).astype(float)
    filled = np.nan_to_num(g)
    squares, hets = (filled**2).T @ called, (g == 1).T @ called
    distance = squares + squares.T - 2 * (filled.T @ filled)  # Σ (gᵢ − gⱼ)² over those
    with np.errstate(divide="ignore", invalid="ignore"):
        return 0.5 - distance / (4 * np.minimum(hets, hets.T)), called.T @ called


def own_frequencies(g, components, training):
    """Return each call's μ, and a function that sums products over the calls that count in both samples."""
    design = np.column_stack([np.ones(len(components)), components])
    filled = np.where(np.isnan(g), np.nanmean(g, axis=1, keepdims=True), g)
    mu = filled[:, training] @ np.linalg.pinv(design[training]).T @ design.T / 2
    counts = ~np.isnan(g) & (mu >= 0.01) & (mu <= 0.99)

    def total(a, b=None):
        counted = np.where(counts, a, 0)
        return counted.T @ (counted if b is None else np.where(counts, b, 0))

    return mu, total


def pcrelate_kinship(g, mu, total):
    return total(g - 2 * mu) / (4 * total(np.sqrt(np.abs(mu * (1 - mu)))))


def pcrelate(g, components, training):
    """Return (samples, samples) kinship, k0 and k2, and each sample's f."""
    mu, total = own_frequencies(g, components, training)
    v, kinship = np.abs(mu * (1 - mu)), pcrelate_kinship(g, mu, total)
    f = 2 * kinship.diagonal() - 1
    k2 = total(np.select([g == 0, g == 2], [mu, 1 - mu]) - v) / total(v) - np.outer(f, f)
    opposite, expected = total(1.0 * (g == 0), 1.0 * (g == 2)), total(mu**2, (1 - mu) ** 2)
    k0 = np.where(kinship < 2**-2.5, 1 - 4 * kinship + k2, (opposite + opposite.T) / (expected + expected.T))
    return kinship, k0, k2, f


def r_squared(a, b):
    both = ~np.isnan(a + b)
    if both.sum() < 2 or a[both].std() == 0 or b[both].std() == 0:
        return 0.0
    return np.corrcoef(a[both], b[both])[0, 1] ** 2


def families_of(number):
    return [np.flatnonzero(number == family) for family in np.unique(number[number > 0])]


def power(matrix, exponent, floor):
    values, vectors = np.linalg.eigh(matrix)
    return vectors @ np.diag(np.maximum(values, floor) ** exponent) @ vectors.T


def like(new, old):
    return (new - new.mean(axis=0)) / new.std(axis=0) * old.std(axis=0) + old.mean(axis=0)


def whitened(x, families):
    y = x.copy()
    for members in families:
        z = (x[:, members] - x[:, members].mean(axis=0)) / x[:, members].std(axis=0)
        y[:, members] = like(z @ power(np.corrcoef(z.T), -0.5, 0.01), x[:, members])
    return y


def rotated(x, families):
    y = x.copy()
    for members in families:
        centre = x[:, members].mean(axis=1)
        centre /= np.linalg.norm(centre)
        angle = np.arccos(1 / np.sqrt(len(members)))
        for j in members:
            z = x[:, j] / np.linalg.norm(x[:, j])
            rest = z - (z @ centre) * centre
            y[:, j] = like(np.cos(angle) * centre + np.sin(angle) * rest / np.linalg.norm(rest), x[:, j])
    return y


def substituted(x, families, median=None):
    m = np.cov(x.T)
    target = m.copy()
    for members in families:
        target[np.ix_(members, members)] = np.median(m) if median is None else median
    np.fill_diagonal(target, m.diagonal())
    return target


def covariance_preserving(x, families, median=None):
    f = np.concatenate(families)
    s = np.setdiff1d(np.arange(x.shape[1]), f)
    ridge = 0.001 * np.eye(x.shape[1])
    m, target = np.cov(x.T) + ridge, substituted(x, families, median) + ridge
    regression = np.linalg.inv(m[np.ix_(s, s)]) @ m[np.ix_(s, f)]
    explained = m[np.ix_(f, s)] @ regression
    d = power(m[np.ix_(f, f)] - explained, -0.5, 1e-12) @ power(target[np.ix_(f, f)] - explained, 0.5, 0)
    y = x.copy()
    y[:, f] = x[:, s] @ regression @ (np.eye(len(f)) - d) + x[:, f] @ d
    return y


def scores(x, families, method, k, unrelated=None, median=None):
    """Return eigenvalues and (samples, k) scores."""
    alone = np.setdiff1d(np.arange(x.shape[1]), np.concatenate([[], *families]))
    if method in ("naive", "sp", "pcair", "fa"):
        basis = {"naive": x, "pcair": x[:, unrelated]}.get(method, x[:, alone])
        if method == "fa":
            for members in families:
                mean = x[:, members].mean(axis=1)
                length = np.linalg.norm(x[:, members], axis=0).mean()
                basis = np.column_stack([basis, mean / np.linalg.norm(mean) * length])
        u, d, _ = np.linalg.svd(basis, full_matrices=False)
        return d[:k] ** 2 / len(x), x.T @ u[:, :k] / d[:k]
    if method == "ms":
        matrix = substituted(x, families, median)
    elif method == "cpw":
        matrix = np.cov(covariance_preserving(x, families, median).T)
    else:
        matrix = np.cov({"fw": whitened, "gr": rotated}[method](x, families).T)
    values, vectors = np.linalg.eigh(matrix)
    return values[::-1][:k], vectors[:, ::-1][:, :k]


def genesis_scaled(g, unrelated):
    q = np.nanmean(g[:, unrelated], axis=1, keepdims=True) / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.nan_to_num((g - 2 * q) / np.sqrt(2 * q * (1 - q)), posinf=0, neginf=0)


def instability(x, families, method, k, unrelated):
    """One decomposition for each family member, and one for each family."""
    alone = np.setdiff1d(np.arange(x.shape[1]), np.concatenate(families))
    plain = "naive" if method in ("naive", "sp", "pcair", "fa") else "ms"
    axes, median = scores(x[:, alone], [], plain, k)[1], np.median(np.cov(x[:, alone].T))

    def added(members, how):
        chosen = np.concatenate([alone, members])
        family = [np.arange(len(alone), len(chosen))]
        v = scores(x[:, chosen], family, how, k, unrelated[chosen], median)[1]
        return (v * np.sign((v[: len(alone)] * axes).sum(axis=0)))[len(alone) :]

    w = np.vstack([added([j], plain) for members in families for j in members])
    q = np.vstack([added(members, method) for members in families])
    return ((q - w) ** 2).sum(axis=0) / (q**2).sum(axis=0)


def overlap(a, b):
    """The cosine of the largest angle between two subspaces."""
    return np.linalg.svd(np.linalg.qr(a)[0].T @ np.linalg.qr(b)[0], compute_uv=False).min()


def correlations(a, b):
    return np.array([abs(np.corrcoef(x, y)[0, 1]) for x, y in zip(a.T, b.T, strict=True)])


def explained(values, predictors):
    """R² of a regression with an intercept."""
    design = np.column_stack([np.ones(len(values)), predictors])
    return 1 - (values - design @ np.linalg.lstsq(design, values, rcond=None)[0]).var(axis=0) / values.var(axis=0)


def mendel_errors(child, father, mother):
    """Return the variants at which no alleles of the parents give the child's, and those compared. NaN can give any."""

    def gives(parent, allele):
        return np.isnan(parent) | (parent != 2 - 2 * allele)

    ways = [(child == a + b) & gives(father, a) & gives(mother, b) for a in (0, 1) for b in (0, 1)]
    compared = ~np.isnan(child) & ~(np.isnan(father) & np.isnan(mother))
    return int((compared & ~np.any(ways, axis=0)).sum()), int(compared.sum())
