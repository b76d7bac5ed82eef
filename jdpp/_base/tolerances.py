"""Every threshold that bears on accuracy, with its reason. Those that bear on speed alone are in `tuning`."""

import math

import jax.numpy as jnp
from jax.typing import DTypeLike


def epsilon(dtype: DTypeLike) -> float:
    """Spacing of `dtype` at 1."""
    return float(jnp.finfo(dtype).eps)


def rounding(dtype: DTypeLike, terms: int = 1) -> float:
    """Error that a sum of `terms` products can carry. A smaller result counts as zero."""
    return (4 + math.sqrt(terms)) * epsilon(dtype)


def slack(dtype: DTypeLike, n: int) -> float:
    """How far an input may miss symmetry or definiteness.

    Far wider than `rounding`, because users' kernels come out of inverses and cancelling sums.
    """
    unit = epsilon(dtype)
    return max(16 * math.sqrt(n) * unit, unit ** (2 / 3))


def accuracy(dtype: DTypeLike) -> float:
    """Largest error that a fast path may make before a slower, more stable one takes over."""
    return 1e-10 if epsilon(dtype) < 1e-10 else 1e-4


def error_limit(dtype: DTypeLike) -> float:
    """Largest estimated relative error that a built process may carry: 5e-7 in float64, 2e-3 in float32."""
    return epsilon(dtype) ** 0.4


def half_precision(dtype: DTypeLike) -> float:
    """Half of the digits: the largest error accepted where the alternative is a refusal or a restart."""
    return math.sqrt(epsilon(dtype))


# --- Rounding
# Probability below which the default `max_size` lets a draw overflow.
OVERFLOW_PROBABILITY = 1e-12
# A determinant counts as zero when this many units of rounding in the entries could cancel it.
SINGULAR_UNITS = 8
# Share of probability that rounding may hide before a process is reported as needing more precision.
LOST_MASS = 1e-2
# An eigenvalue counts toward the numerical rank from this many times its bound on rounding error. At that rank
# the error is a few percent of total variation; docs/precision.md has the measurements.
RESOLVED_UNITS = 32
# An array counts as rounded to a coarser type if it fits that type and this many distinct entries need its last bit.
ROUNDED_ENTRIES = 8
# Beside an entry of this size, what underflows in float32 is below the last bit of a `Remainder`.
SMALLEST_SCALE = 2.0**-78
# Eigenvalues beyond this power of the largest float, or its inverse, leave too little room for what is made of them.
USABLE_RANGE = 0.8
# Error in a log-determinant beyond which a call that can fall back on float64 does so.
ROUGH_LOG = 2e-3
# A kernel is graded, and worth scaling by its diagonal, if that spans this ratio.
GRADED_RATIO = 1e3
# The slack follows the norm, but a negative eigenvalue among weak items must also be small beside the 1 of I + L.
NEGLIGIBLE_EIGENVALUE = 1e-3
# Eigenvalues within this many units of rounding of each other count as equal.
TIED_UNITS = 32
# Rounding may move a point by this share of the kernel's length scale.
COORDINATE_ERROR = 1e-4

# --- Linear algebra
# Each pass of orthonormalisation divides the condition number by about ε^(-1/2), so this is enough for any matrix.
ORTHONORMAL_PASSES = 4
# A matrix that needed a second pass gets full accuracy.
REFINED_CONDITION = 16
# Convergence is quadratic, but a dependent column needs a sweep for every factor ε on its way to zero.
JACOBI_SWEEPS = 60
# Halving an interval of a few hundred this often reaches the spacing of float64.
BISECTIONS = 60
# This many leave a tilt within a factor 2, which is enough to keep a table of logarithms small.
ROUGH_BISECTIONS = 12
# Each half step of Osborne's method takes about a square root of the imbalance between rows and columns.
BALANCING_PASSES = 12
# exp(-x) is zero from here on in every precision. Capping x keeps 0 · inf out of the derivatives.
EXP_UNDERFLOW = 800.0
# A cloud this many times its extent from the origin loses a digit in a cast.
FAR_FROM_ORIGIN = 10
# A squared distance may come from a matrix product if its terms are at most this many times as large. The Gaussian
# kernel has no kink, so it also allows terms up to this many squared length scales. Entries then err by about 2ε.
CANCELLED_SQUARES, HARMLESS_SQUARES = 4, 8
# Pairs of neighbours on which a kernel function is tried, to see whether rounding the points changes it.
COORDINATE_PROBES = 256

# --- Sizes of nonsymmetric processes
# Newton's method in a bracket needs a few steps; this many cover bisection over the whole range of float64.
TILT_STEPS = 100
# A size this close to the mean is nearly as likely as any tilt can make it.
CLOSE_TO_SIZE = 0.125
# Nodes beyond those that the law needs, for derivatives, which reach sizes of probability zero.
SPARE_NODES = 16
# Structured kernels put zeros of G on roots of unity, where a solve fails. So nodes for solves lie on a circle of
# radius exp(OFF_CIRCLE / count), and the number has no meaning on purpose.
OFF_CIRCLE = 0.3719

# --- Exact samplers
# A projection whose draw has the wrong size through rounding is drawn again, this often at most.
PROJECTION_ATTEMPTS = 8

# --- Selection
# Small enough that a duplicate loses to almost any other item, and large enough that float32 resolves it.
DEFAULT_RIDGE = 1e-4
# A search takes at least this many units of rounding as its ridge.
FEWEST_RIDGE_UNITS = 64
# Standardised scores are below √n and log-residuals below 800, so a step of this size outweighs both.
INCLUDED_MERIT = 2.0**17
# Low scores are sentinels below a gap this many times the range of the others: if they are at most one in
# `SENTINEL_RARITY`, or if they are all equal. They then stand at most this many deviations below the others.
RARE_SENTINEL_GAP, EQUAL_SENTINEL_GAP, SENTINEL_RARITY, SENTINEL_DEPTH = 30, 1e3, 10, 2.0**13
# An exchange takes about one swap for each item.
SWAPS_PER_ITEM = 200
# A summary picks among this many rows, for this many targets, and at least twice its size of each. It seeks the
# neighbours of given targets among the third number of rows, and takes the median distance among the fourth.
SUMMARY_CANDIDATES, SUMMARY_TARGETS, SUMMARY_NEIGHBOURS, MEDIAN_ROWS = 4096, 2048, 2**17, 256
# In place of `HARMLESS_SQUARES` for entries that only rank candidates. They then err by about 1e-5.
ROUGH_SQUARES = 128
# Sums that subtraction has brought down by this factor are computed afresh.
STALE_SUMS = 16
# An item whose squared quality is e to this power above or below the marginal one is in every draw or in none.
LOG_QUALITY_REACH = 50.0

# --- Sketches of large kernels
# A categorical table has this many equally likely units, so that 32 bits hold their running count.
CATEGORICAL_UNITS = 2**31
# Bound on the error in a log-weight beyond which a float32 sketch is made again in float64.
SKETCH_ERROR = ROUGH_LOG / 4
# A log acceptance ratio above this proves a kernel indefinite, however large its entries are.
LARGEST_LEEWAY = 0.1
# The bound on the tries of a draw allows for an estimate of their mean that is this many times too low.
TRIES_MARGIN = 4
# The items that stand for a process too large to diagonalise: this many for each expected one, within these limits.
CORESET_ITEMS_PER_ITEM = 16
CORESET_ITEMS = (2048, 4096)
# The largest share of them that a draw may hold.
CORESET_DENSITY = 0.25

# --- Gibbs chains
# The relative error that rounding may leave in the weights of the subsets where a chain stays.
CHAIN_ERROR = 1 / RESOLVED_UNITS
# Entries that leave a determinant more uncertain than this give no inverse that could bound its own errors.
USABLE_DETERMINANT_ERROR = 1 / 32
# Walks that are tried where no single item leads to a start.
START_WALKS = 256
# A group of up to this many items that outgrows a full chain is noticed.
SPARE_SLOTS = 4
# The share of a walk's steps that ignore L, which makes every group possible.
BLIND_STEPS = 0.1
# Rows that are searched for items that belong together, and by how much L_ij² then exceeds L_ii L_jj.
PAIR_SEARCH_ROWS = 32
PAIRED_RATIO = 16

# --- Flat limits
# Terms of a `Radial` profile that are always examined, and the most that a large size adds.
FIRST_TAYLOR_ORDER = 64
LAST_TAYLOR_ORDER = 256
# Spare terms, since a removable singularity uses some up.
SPARE_TAYLOR_TERMS = 24
# The eigenvalues that a sample draws on must exceed the rounding of the distance matrix by this factor. The law is
# then off by up to a fifth of its inverse, in total variation.
DISTANCE_CLEARANCE = {jnp.dtype(jnp.float32): 1e2, jnp.dtype(jnp.float64): 1e3}
# Points that are enough to see the top of the spectrum.
SPECTRUM_PROBES = 256

# --- Validity of nonsymmetric kernels
# The K of a larger L is so close to I that its rounding would excuse an invalid L.
MODERATE_NORM = 16

# --- Designs
# A curve through more principal components than this would halve few of them between two sampled items.
CURVE_AXES = 6
# A pair that occurs less often than this share of independent items' would dominate an unbiased estimate of a variance.
RARE_PAIR = 0.05

# --- Random matrices
# A round rejects a Gamma variable with probability below 0.05.
GAMMA_ROUNDS = 32
# A root takes about ten steps. Halving an interval down to the smallest root that float64 tells from zero takes 310.
ROOT_STEPS = 400
NEWTON_ROOT_STEPS = 12
# With this many cells to a period, a density of Jacobi polynomials rises under 1% above the corners of a cell.
CELLS_PER_DEGREE = 32
CELL_HEADROOM = 1.02

# --- Continuous processes
# Frequencies to resolve for each point that is expected on the torus.
FREQUENCIES_PER_POINT = 4
# "auto" wraps an axis along which the window is this many mean spacings thick. Few points then feel the seam.
THICK_SPACINGS = {1: 64, 2: 12, 3: 8}
# Points on opposite sides would coincide on the torus, as the first and last event of a series do. A gap bounds what
# such a pair costs, and adds a bias in proportion to the seam. By the number of wrapped axes:
SEAM_GAP = (0.0, 0.25, 0.05, 0.05)
# Twice the reach of a strongly repulsive kernel, in mean spacings.
REACH_SPACINGS = {1: 8.0, 2: 2.4, 3: 2.4}
# The grid on which a density is bounded must resolve each bump, and the window itself, by dimension.
CELLS_PER_BANDWIDTH = 2.5
FEWEST_CELLS = {1: 128, 2: 24, 3: 12}
# Share of the mean density that is added to the bound, for bumps that rise between the nodes of a function.
DENSITY_BOUND_FLOOR = 0.25
# Coordinates must tell apart this many positions across a polygon, in whatever direction it is thin.
POSITIONS_ACROSS = 1e3
# Coordinates must tell apart this many positions along each side of a window, and within a model's own length.
POSITIONS_PER_SIDE = 1e4
POSITIONS_PER_LENGTH = 100
# Quadrature of radial Fourier transforms: its nodes, those to a cycle of the Bessel function, and logarithmic shells.
RADIAL_FREQUENCIES = 512
SAMPLES_PER_CYCLE = 16
SHELLS = 512
SHELL_WIDTH = 1 / 32
# How many lattice points a box must have, for each one of the ball inside it, with some to spare.
BOX_TO_BALL = {1: 1.0, 2: 1.5, 3: 2.6}
# Points this far apart, where |K| has fallen to this share of the intensity, count as independent.
INDEPENDENT_CORRELATION = 0.01
# Nodes per bandwidth with which Gauss-Legendre integrates products of combinations of bumps.
NODES_PER_BANDWIDTH = 2.5
# With other bumps than Gaussian ones, the share by which a finer rule may still move log det(I + L).
KINK_ERROR = 2e-4
# A Gauss rule of a given length may have this many times the spacing of an even grid.
WIDEST_SPACING = 1.45
# Nodes for each point of an extended model, and the fewest and most: for its draws, which are exact on any number, and
# for its integrals. Their fine rule has this many times as many.
DRAW_NODES, INTEGRAL_NODES, FINE_NODES = (12, 256, 1024), (40, 512, 3000), 5
# Below this many nodes a point, the bracket round its normaliser is several nats wide.
FEWEST_NODES_PER_POINT = 8
# The points for which a traced one of varying size is sized.
TRACED_POINTS = 32
# No value of a sum of indicators is likelier than this over its deviation (Baillon, Cominetti and Vaisman).
LIKELIEST_COUNT = 0.4689
# The highest frequency, in units of the scale. It leaves room for a process that is close to Poisson.
SPLINE_CUTOFF = {1: 24.0, 2: 7.0, 3: 4.0}
# The likelihood kernel reaches further than the correlation kernel, so it needs a wider torus.
SAMPLING_MARGINS = 1
LIKELIHOOD_MARGINS = 2
# The lowest frequencies, this many times `max_size`, are each included independently with their own probability.
LOW_FREQUENCIES_PER_SLOT = 32

# --- Point patterns
# Half of the nodes of Poisson's integral for a Bessel function, which serves up to 2.5 times this argument.
BESSEL_NODES = 24
# Beyond these powers, the shells of frequencies or the table of the kernel no longer resolve the spectrum.
POWER_RANGE = (0.5, 200)
# Where no axis can be wrapped, a large window gets only this many. Their products have fallen to 1% beyond them.
FEWEST_FREQUENCIES_PER_POINT = 2.5
# Beyond the resolved frequencies the spectral density is below 0.4, and its powers sum quickly.
HIGH_FREQUENCY_TERMS = 5
# Places at which covariates are evaluated at least, by dimension.
COVARIATE_NODES = {1: 512, 2: 4096, 3: 8000}
# The fewest and the most nodes for covariates with edges, and the change in their standardised moments that is settled.
SCATTERED_NODES, SETTLED_MOMENTS = (2**18, 2**22), 5e-3
# Up to this many edges overlaps are exact. A table has these angles and radii, and this many times as many of each if
# half of them predict the rest with more than this mean error.
EXACT_OVERLAP_EDGES, OVERLAP_TABLE, OVERLAP_REFINEMENT, OVERLAP_ERROR = 12, (32, 16), 4, 0.01
# The largest intensity of a traced model is guessed to be this many times that of the patterns.
PEAK_TO_MEAN = 2
# Of Gauss-Legendre nodes for the products of two powers, in units of a β-Ginibre model's length 1 / √c.
GINIBRE_SPACING = 0.5
# One pair from opposite ends of the window would otherwise outweigh all others. The number is spatstat's.
LARGEST_EDGE_CORRECTION = 100
# An envelope covers this many mean spacings, which holds all repulsion, at this many distances.
ENVELOPE_SPACINGS = 3
ENVELOPE_DISTANCES = 48

# --- Fits
# A fit starts from the best of these shares of the existence bound. It tries no lower one once it is this far above the
# Poisson limit and falling, and counts as having reached that limit within this many nats.
SCANNED_SHARES = (0.95, 0.6, 0.3, 0.1, 0.03, 0.01, *(10.0**-power for power in range(3, 16)))
CLEAR_GAIN, NEGLIGIBLE_GAIN = 3.0, 0.01
# A spectrum with an edge makes the likelihood ripple. Its fit also tries these moves of log range^dim, and its
# curvature is taken over this share of the bound.
RIPPLE_STEPS, RIPPLE_WIDTH = (0.02, 0.05, 0.1, 0.2), 0.1
# A spline that ends below the Poisson limit starts again at frequencies this many times as high, this often at most.
SPLINE_WIDENING, SPLINE_RESTARTS = 4, 10
# Directions in which the extreme covariates are sought, whose intensities bound the range.
COVARIATE_DIRECTIONS = 256
# The most Newton steps for a Poisson trend.
POISSON_STEPS = 60
# The smallest β that a fit tries, in turn.
BETA_FLOORS = (0.4, 0.15, 0.05)
# The margin of the torus round the window, in mean spacings. No valid kernel correlates much beyond it.
FIT_MARGIN = {1: 8.0, 2: 1.5, 3: 1.0}
# Pulls the parameters weakly towards their start, so that a maximum exists for any data.
FIT_RIDGE = 1e-3
# Weights of the stationary model that cross-validation tries, densest where the score changes fastest.
SHRINKAGES = (0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95)
# Penalties that it tries, in units of the kernel's largest eigenvalue. The fit hardly changes shape above the first.
PENALTIES = (3.0, 0.3, 0.03, 3e-3, 3e-4, 3e-5)
# Bandwidths are this multiple of the median distance to the nearest neighbour, times powers of the ratio.
FIRST_BANDWIDTH = 0.6
BANDWIDTH_RATIO = 1.35
BANDWIDTH_STEPS = 6
# A trend is estimated from this many points at most, by a kernel at least this many bandwidths wide.
TREND_POINTS, TREND_BANDWIDTHS = 1000, 2
# Further quarters of the patterns are held out in turn until they hold this many points.
HELD_OUT_POINTS = 300
# The gain in total held-out log-likelihood for which the search takes a step. Less is mostly noise.
WORTHWHILE_GAIN = 1.0
# A grid of landmarks is as fine as the first spacing while it is small, and never coarser than the second.
# Both are in bandwidths; the bumps then span all but 1e-8 and 1e-3 of the kernel's spectrum.
FINE_LANDMARKS = 0.5
COARSE_LANDMARKS = 0.85
# Landmarks reach this many bandwidths beyond the window, so that its edge is spanned as well as its middle.
LANDMARK_OVERHANG = 0.6
# Steps in which each solver of a continuous fit converges, with room to spare.
SOLVER_STEPS = {"lbfgs": 500, "picard": 10_000, "closed_form": 0}
# Held-out scores of nearby settings differ by more than a fit gains beyond this.
SEARCH_TOLERANCE = 1e-3
SEARCH_STEPS = 50
# A point is stationary if steepest descent gains less than this many tolerances from it.
STATIONARY_TOLERANCES = 10
# Independent items are a saddle point, so the start lies this far from them.
START_SPREAD = 0.3
# Eigenvalues that cross the noise level of the kernel's root make the objective rough below this.
COUPLING_TOLERANCE = 1e-7
# Steps that make one unit of patience for a monitor. With minibatches it also looks only that often.
NOISY_STRETCH = 50
EXACT_STRETCH = 10
# Gains below this are lost in the noise of minibatches.
NOISY_TOLERANCE = 5e-5
# A share of the subsets that comes to fewer than this is too noisy to stop on.
FEWEST_FOR_VALIDATION = 20
