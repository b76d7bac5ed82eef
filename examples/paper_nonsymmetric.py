"""The figures of Poinas: On determinantal point processes with nonsymmetric kernels."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import jdpp
from _figures import draw_figures
from jdpp import nonsymmetric, plot

jax.config.update("jax_enable_x64", True)

KERNELS = {"Gaussian": jdpp.kernels.Gaussian(0.009**0.5, 0.02), "Cauchy": jdpp.kernels.Cauchy(1.1, 0.075, scale=0.02)}
SETTINGS = [(1.0, 1.0), (0.3, 1.0), (1.0, 1.2), (1.0, 1.5)]


def regions(quick: bool) -> Figure:
    """Propositions 2.5 and 2.6, with the eigenvalues of random companion kernels, which fill them."""
    figure, axes = plt.subplots(2, 4, figsize=(11, 5.8), sharex="row", sharey="row", layout="constrained")
    rng, radii = np.random.default_rng(0), np.geomspace(1e-3, 1e3, 400)
    for (top, bottom), n in zip(axes.T, (3,) if quick else (2, 3, 5, 7), strict=False):
        edge = radii * np.exp(1j * np.pi * (1 - 1 / n))
        spectra = [-np.roots([1, *row]) for row in rng.exponential(size=(10 if quick else 1200 // n, n)) ** 3]
        L = np.array([jdpp.as_dense(nonsymmetric.companion_l_ensemble(spectrum).L) for spectrum in spectra])
        values, edge = np.linalg.eigvals(L).ravel(), np.r_[edge[::-1], edge.conj()]
        print(f"  n = {n}: largest angle over the bound {np.abs(np.angle(values)).max() / np.angle(edge[0]):.4f}")
        for ax, line, dots in ((top, edge, values), (bottom, edge / (1 + edge), values / (1 + values))):
            ax.plot(line.real, line.imag, color="tab:red", linewidth=1)
            ax.scatter(dots.real, dots.imag, s=3, linewidths=0)
        top.set(xlim=(-2, 2), ylim=(-2, 2), aspect="equal", title=f"n = {n}")
        bottom.set(xlim=(-1.8, 2.8), ylim=(-2.3, 2.3), aspect="equal")
    axes[0, 0].set_ylabel("eigenvalues of L")
    axes[1, 0].set_ylabel("eigenvalues of K")
    return figure


def show_heat(ax: Axes, heat: np.ndarray, first: np.ndarray, side: int) -> None:
    """The second pattern's inclusion probabilities, under the points of the first."""
    edge = 0.5 / (side - 1)
    colours = LogNorm(max(heat.min(), 1e-3), heat.max())
    image = ax.imshow(heat.reshape(side, side), origin="lower", extent=(-edge, 1 + edge) * 2, norm=colours)
    plt.colorbar(image, ax=ax, shrink=0.85)
    ax.scatter(first[:, 0], first[:, 1], s=60, facecolors="none", edgecolors="w")


def show_profiles(ax: Axes, dpp: jdpp.Marginal, drawn: nonsymmetric.Coupling, side: int) -> None:
    """The cross pair correlation between the centre and the cells to its right."""
    centre = side * side // 2
    cells = centre + np.arange(side // 2)
    density = np.diagonal(jdpp.as_dense(dpp.K))
    couplings = {f"strength {s:g}, reach {r:g}": nonsymmetric.attractive_coupling(dpp, s, reach=r) for s, r in SETTINGS}
    for name, coupling in ({"random μ and ν": drawn} | couplings).items():
        covariance = nonsymmetric.cross_covariance(coupling)
        correlation = 1 + np.asarray(covariance)[centre, cells] / (density[centre] * density[cells])
        ax.semilogy((cells - centre) / (side - 1), correlation, "k" if coupling is drawn else "--", label=name)
        print(f"  {name}: cross pair correlation at the first cells", correlation[:4].round(2))
    ax.set(xlabel="distance", title="cross pair correlation")
    ax.legend(frameon=False)


def random_eigenvalues(probabilities: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each eigenvalue of K, a pair μ, ν that is uniform among those that satisfy condition (4.3)."""
    bound, pairs = 2 * probabilities * (1 - probabilities), np.zeros((2, len(probabilities)))
    waiting = bound > 0
    while waiting.any():
        mean, difference = np.sqrt(bound / 2) * rng.random(len(bound)), bound * rng.uniform(-1, 1, len(bound))
        mu, nu = mean + difference / 2, mean - difference / 2
        fits = waiting & (np.minimum(mu, nu) >= 0) & (np.maximum(mu**2 + nu**2, np.abs(mu - nu) + 2 * mu * nu) <= bound)
        pairs[:, fits], waiting = (mu[fits], nu[fits]), waiting & ~fits
    return pairs


def couplings(quick: bool) -> Figure:
    side, names = 9 if quick else 31, list(KERNELS)[: 1 if quick else None]
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * 2), axis=-1).reshape(-1, 2)
    figure, rows = plt.subplots(len(names), 3, figsize=(13, 4.1 * len(names)), squeeze=False, layout="constrained")
    for seed, (name, (left, middle, right)) in enumerate(zip(names, rows, strict=True)):
        K = np.asarray(jdpp.as_dense(jdpp.Gram(KERNELS[name], grid)))
        dpp, values = jdpp.Marginal(K), np.linalg.eigvalsh(K)[::-1]
        pairs = random_eigenvalues(np.where(values > 1e-9, values, 0), np.random.default_rng(seed))
        coupling = nonsymmetric.spectral_coupling(dpp, *pairs)
        first, second = nonsymmetric.sample_pair(jax.random.key(seed), coupling, max_size=96)
        heat = np.asarray(nonsymmetric.conditional_inclusion(coupling, first.mask))
        print(f"{name}: sizes {first.size} and {second.size}, given the first {heat.min():.3f} to {heat.max():.3f}")
        plot.coupling(first, second, grid, ax=left).set_title(f"{name} kernel")
        show_heat(middle, heat, grid[first.to_list()], side)
        middle.set_title("P(cell in second, given first)")
        show_profiles(right, dpp, coupling, side)
    return figure


if __name__ == "__main__":
    draw_figures("nonsymmetric", __doc__, {"1": regions, "4-5": couplings})
