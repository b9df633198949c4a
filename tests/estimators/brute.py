"""The paper's formulas, written out directly and sharing nothing with the package."""

import numpy as np

ROUGHNESS = {"epanechnikov": 0.6, "gaussian": 1 / (2 * np.sqrt(np.pi))}


def kernel_values(u, kernel):
    if kernel == "gaussian":
        return np.exp(-(u**2) / 2) / np.sqrt(2 * np.pi)
    return 0.75 * np.clip(1 - u**2, 0, None)


def time_domain(returns, decay=0.94, window=104):
    recent = returns[::-1][:window]
    weights = decay ** np.arange(len(recent))
    return (recent.T * weights) @ recent / weights.sum()


def local_linear(states, at, bandwidth, kernel):
    u = states - at
    k = kernel_values(u / bandwidth, kernel) / bandwidth
    w0, w1, w2 = k.sum(), k @ u, k @ u**2
    determinant = w0 * w2 - w1**2
    if determinant <= 1e-12 * w0 * w2:
        return None, w0
    return k * (w2 - u * w1) / determinant, w0


def held(returns, factor, history):
    """Each return beside the factor at its start."""
    return returns[1:][-(history or len(returns)) :], factor[:-1][-(history or len(returns)) :]


def aggregate(
    returns, factor, bandwidth, decay=0.94, window=104, history=900, kernel="epanechnikov"
):
    """The forecast after the last row, and its state weight."""
    time = time_domain(returns, decay, window)
    rows, states = held(returns, factor, history)
    weights, w0 = local_linear(states, factor[-1], bandwidth, kernel)
    if weights is None:
        return time, 0.0
    n = min(window or len(returns), len(returns))
    tau, b, density = n * (1 - decay), len(rows) * bandwidth / n, w0 / len(rows)
    ratio = 2.0 if decay == 1 else tau * (1 + np.exp(tau)) / np.expm1(tau)
    weight = b * ratio * density / (2 * ROUGHNESS[kernel] + b * ratio * density)
    return weight * (rows.T * weights) @ rows + (1 - weight) * time, weight


def gcv(rows, states, bandwidth, kernel="epanechnikov"):
    products = np.einsum("ti,tj->tij", rows, rows).reshape(len(rows), -1)
    hat = np.zeros((len(rows), len(rows)))
    for t, at in enumerate(states):
        weights, _ = local_linear(states, at, bandwidth, kernel)
        near = kernel_values((states - at) / bandwidth, kernel)
        hat[t] = near / near.sum() if weights is None else weights
    return ((products - hat @ products) ** 2).sum() / (1 - np.trace(hat) / len(rows)) ** 2


def is_definite(matrix):
    return np.linalg.eigvalsh(matrix)[0] > 0


def distance(matrix, reference):
    return np.linalg.norm(matrix - reference) / np.linalg.norm(reference)
