"""Every threshold that bears on speed or memory and not on the law. `benchmarks/tuning.py` shows what they gain."""

# --- Memory
# Numbers held at a time in a pass over a lazy matrix, or over many subsets or points.
ENTRIES_AT_ONCE = 2**22
# Numbers that a CPU's cache holds, which bounds the draws or chains that run batched.
ENTRIES_IN_CACHE = 2**19
# The numbers that fill an accelerator, and the most draws in one batch on either.
ACCELERATOR_ENTRIES, ACCELERATOR_DRAWS, CPU_DRAWS = 2**26, 2**15, 256
# Numbers that NumPy splits into two float32 parts at a time.
SPLIT_AT_ONCE = 2**17
# Points at which a basis is evaluated at a time, so that its values stay in the cache.
POINTS_AT_ONCE = 2048
# A low-rank approximation starts with room for about this many entries, and doubles when it needs more.
FIRST_FACTOR_ENTRIES = 2**27

# --- Sharding
# A factor of up to this many rows may be gathered on one device.
SMALL_GATHER = 4096
# Beyond this many entries, Jacobi's rotations of a factor would take minutes, and reserve several copies of it.
ROTATED_ENTRIES = 2**22
# Large tables are built in up to this many equal groups of rows, so that as many devices each build their own.
ROW_GROUPS = 64

# --- The first call
# Up to the last of these lengths a program costs more to compile than a thousand runs of its padding. Beyond, a
# length keeps this many leading bits.
COARSE_BUCKETS, BUCKET_BITS = (32, 128, 256, 384, 512, 768, 1024), 6
# An eigendecomposition leaves out most of the padding, by a choice among this many lengths.
STEPS_IN_BUCKET = 4
# XLA reads a host array in place if it starts at a multiple of this many bytes.
ALIGNMENT = 64
# With arguments of at most this many numbers, unoptimised code loses milliseconds and compiles a second sooner.
BRIEF_ENTRIES = 270_000
# A batch of this many subsets is worth a program of its exact width.
MANY_SUBSETS = 1024
# Up to this width, a batch of this many determinants is faster by array operations than by LAPACK, in such chunks.
SWEPT_WIDTH, SWEPT_FROM, SWEPT_AT_ONCE = 24, 256, 512
# From this many items, a few draws of a fixed size from a dense kernel are faster without its eigenvectors.
THINNED_FIXED_SIZE_FROM = 513
# That holds while the size is at most one item in this many.
THINNED_SHARE = 32
# They take about 2.5 √size tries. After this many, the eigenvectors are the faster way.
THINNING_TRIES = 150
# Columns of the factor that a try takes in at a time.
THINNED_COLUMNS = 256

# --- Linear algebra
# Up to this n r², one SVD of a factor is about as fast as the route by its Gram matrix, and compiles sooner.
DIRECT_SVD_WORK = 2**19
# From this many columns, sparing that route its SVD is worth a branch. It can if their lengths are within this ratio.
COSTLY_SVD_WIDTH, EVEN_LENGTHS = 96, 2
# Up to this many columns, a batch of this many matrices is decomposed faster by rotations, this many at a time.
STACKED_WIDTH, STACKED_FROM, STACKED_AT_ONCE = 16, 256, 64
# cuSOLVER decomposes a batch of matrices in one call up to this many rows.
BATCHED_SOLVER_ROWS = 32
# From this many coordinates, all distances between points are faster by a matrix product.
PRODUCT_DIMENSION = 8
# Where differences must decide, a gradient holds this many at a time for each member of a batch.
DIFFERENCES_AT_ONCE = 2**15
# Rows of a Hessenberg elimination that share one matrix product.
HESSENBERG_BLOCK = 32
# From this many entries in a pivoted factor, a step that reads only the filled rows beats one product with all. It
# takes this many in one pass.
ROW_BY_ROW_ENTRIES, ROWS_A_PASS = 2**19, 8

# --- Exact samplers
# Up to this many items, a pass over all rows is cheaper than proposing some.
CHAIN_RULE_ITEMS = 200
# Up to this many items, thinning saves less than its longer compilation costs.
SEQUENTIAL_ITEMS = 512
# More draws than this pay for an eigendecomposition.
FEW_DRAWS = 8
# A block up to this size is eliminated item by item, and a larger one in this many smaller blocks.
SCALAR_BLOCK = 16
BLOCK_SPLIT = 8
# Above this size, skipping the finished rows and columns is worth dynamic loops.
TILED_ITEMS = 256
# With more accepted items than this, thinning costs as much as the sequential sampler.
THINNING_RANK = 512
# Substitution takes the accepted items this many at a time, and skips the room that is still empty.
SUBSTITUTED_AT_ONCE = 16
# Proposals come in groups of this many to a key, so their stream does not depend on the pool's size.
PROPOSALS_PER_KEY = 32
# An accelerator waits for the host after each pool, so its pools have at least this many proposals for each item.
ACCELERATOR_POOL = 12
# Above this many items, the tables stop at cells of several, whose own entries decide between them. Otherwise
# they would be as large as the eigenvectors.
SINGLE_ITEM_TABLES = 2**14
TABLE_CELL = 4
# A size that needs more tries than this on average is improbable. It is drawn on request only.
MOST_EXPECTED_TRIES = 10_000

# --- Rejection of whole subsets
# A queue holds this many draws for each lane at most, and on a CPU at least the second number.
QUEUED_ROUNDS = 32
DRAWS_PER_LANE = 16
# One try from a dominating process takes as long as the sequential sampler needs for this many items.
ITEMS_PER_TRY = 200
# On fewer items the sequential sampler is quick enough, and compiles sooner.
HERMITIAN_PROPOSAL_ITEMS = 2000

# --- Sketches of large kernels
# Landmarks in a pilot sketch: this many for each item of a draw, within the next two limits.
LANDMARKS_PER_ITEM = 8
FEWEST_LANDMARKS = 128
MOST_LANDMARKS = 1024
CANDIDATES_PER_LANDMARK = 4
# Items from which a pilot sketch estimates the spectrum, and the most pilot sketches in a set-up.
PILOT_ITEMS = 16_384
PILOT_SKETCHES = 3
# Scores may add up to this share more than a pilot sketch expects, and this much more, before it is repeated.
SCORE_NOISE = 0.05
SCORE_EXCESS = 0.5
# Where rough scores do, the log of their bound on the normaliser may be this much too high for each item.
ROUGH_SKETCH = 0.2
# The correction is the faster sampler up to this log of its tries. More landmarks must lower that by the second number.
CORRECTED_LOG_TRIES = 2.5
NEGLIGIBLE_LOG_TRIES = 0.05
# At a varying size, its number of independent items has a long tail beyond this trace of the residual.
LARGEST_CORRECTED_TAIL = 0.2
# A sketch is improved if subsampling takes this many times the tries that a perfect one would.
TOLERATED_TRIES = 8
LONGEST_SUBSAMPLE = 4096
# Costs in operations of a matrix product: of a kernel entry, of any try, and of diagonalising, for each of n² and n³.
ENTRY_COST = 250
TRY_COST = 2e6
EIGEN_COST = (4000, 10)
# The cost of the tries that estimate the expected tries, and the limits on their number.
PILOT_COST = 5e9
PILOT_TRIES = (2, 512)
# The set-up is weighed against this many draws.
PLANNED_DRAWS = 100
# A draw that costs more would take minutes on a CPU, and is refused.
MOST_DRAW_COST = 5e12
# "auto" counts this much for a sketch, most of it compilation, and takes a prepared sampler to make this many draws.
SKETCH_COST = 3e11
OPEN_ENDED_DRAWS = 10_000

# --- Greedy search
# Up to this many items the whole kernel is validated; beyond, that would cost more than the search.
VALIDATED_ITEMS = 128
# Up to this many items, a list of the best ones saves nothing.
PLAIN_SEARCH_ITEMS = 256
# Up to this many gains, one slow pass for the best item beats several fast ones.
ONE_PASS_ITEMS = 1024
# Up to this many picks, equal qualities are searched without a list; the second is for a dense kernel.
FLAT_PICKS, FLAT_DENSE_PICKS = 32, 128
# Qualities count as equal if the diagonal varies by less than this share.
FLAT_DIAGONAL = 0.01
# One item in this many of a dense kernel is listed.
STORED_LIST_SHARE = 8
# In a batch, a list saves time from this many items a pick.
ITEMS_PER_BATCHED_PICK = 8
# A product of matrices makes this many rows of a kernel in the time that one row takes alone: of few items, and
# of more than the cache holds.
ROWS_PER_PRODUCT = (4, 12)
# (largest size, picks that update all items in one product). A wide block is faster, unless it stays half empty.
PICKS_PER_UPDATE = ((32, 8), (256, 16), (1024, 32), (2**31, 64))
# A list has at least this many items and at most as many a pick. A round on it takes at most this many picks.
LISTED_PER_PICK, PICKS_PER_ROUND = 32, 256
# A wide factor is read this many columns at a time, which skips those that are still zero.
FACTOR_PANEL = 512
# A pair of a skew kernel is sought among this many of the longest rows, whose lengths this many products estimate.
PAIR_ROWS, PAIR_PROBES = 256, 8
# A search that fills a factor of fewer entries ends before a progress bar would show. A bar hears of these many picks.
REPORTED_ENTRIES, PICKS_PER_REPORT = 2**20, 32

# --- Gibbs chains
# Up to this many possible items, a tail bound could save little.
SMALL_CAPACITY = 32
# Random numbers are drawn for up to this many steps at once.
STEPS_AT_ONCE = 128
# A block holds this many new items for each one of the subset, and this many in all at most.
BLOCK_ITEMS_PER_ITEM = 4
LONGEST_BLOCK = 8192
# Its default burn-in and thinning. A step keeps about a fifth of the subset.
BLOCK_STEPS = (10, 2)
# "auto" takes the block chain from this many items on, if a subset holds at most this share of them.
BLOCK_CHAIN_ITEMS = 5000
BLOCK_CHAIN_SHARE = 0.05

# --- Flat limits
# A large cloud borrows the polynomials of a subsample. Their recurrence is unrolled, which bounds its degree.
FLAT_SUBSAMPLE = 8192
UNROLLED_DEGREE = 64
# From this many monomials in the top degree, the Gaussian limit tries to do without orthonormalising them.
WIDE_DEGREE = 256
# From this many items a column, passes over the rows are all that diagonalising costs.
TALL_ITEMS = 1000

# --- Random walks on graphs
# Random choices that are drawn at a time.
WALK_BLOCK = 2**14
# A walk that has taken this many steps for each arc checks that the graph is connected.
PATIENT_STEPS_PER_ARC = 32
# The default bound on the steps: this many times the longest mean, between the next two, or this many for each node.
WALK_MARGIN = 32
WALK_STEPS = (10**7, 10**9)
WALK_STEPS_PER_NODE = 1000

# --- Validity of nonsymmetric kernels
# Items that the search for a witness eliminates with one matrix product.
WITNESS_BLOCK = 64
# Trying all pairs as witnesses needs the dense kernel.
WITNESS_PAIR_ITEMS = 4096
# Eigenvalues and random draws that the search follows before it gives up; each costs O(n³).
WITNESS_ROOTS = 3
WITNESS_WALKS = 4
# The work doubles with each item of an exhaustive check, and with each set of a joint law of parities.
MOST_EXHAUSTIVE = 30
MOST_PARITY_SETS = 20

# --- Random matrices
# Roots that a CPU searches for in one batch, and the pivots that share one step of the loop.
ROOTS_IN_CACHE = 2048
UNROLLED_PIVOTS = 4
# Counting is cheaper than a Newton step, and gains as much until the intervals are narrow.
FEWEST_COUNTS = 6

# --- Continuous processes
# Sizes of the dense system: the least, the most before "auto" tries to wrap, and the most that it solves unasked.
USUAL_FREQUENCIES = 1024
CHEAP_FREQUENCIES = 2048
MOST_UNASKED_FREQUENCIES = 6144
# The same for the complex system of a β-Ginibre model.
MOST_UNASKED_POWERS = 2048
# Beyond this many points the n × n matrices of one draw or one likelihood pass several gigabytes.
MOST_POINTS = 20_000
# More quadrature nodes than this would take minutes.
MOST_QUADRATURE_NODES = 2_000_000
# Groups of proposals that an accelerator takes between two waits for the host. A draw's last points need about 16.
ACCELERATOR_GROUPS = 16
# Eigenvectors for each point that the proposals of an extended model keep. More would save few tries.
PROPOSAL_RANK = 4
# Capacity when the model or the window is traced and no max_size is given.
TRACED_CAPACITY = 256

# --- Fits
# Up to this many landmarks, their cube is no concern.
SMALL_GRID = 900
# Sizes are rounded up to multiples of this, so that similar problems share compiled code.
FIT_SIZE_STEP = 64
# The subsets of one width are padded to a multiple of the next power of two over the first number. All widths get
# one power of two if their minors then have at most the second number of entries.
GROUP_LENGTHS, SMALL_BATCH_ENTRIES = 16, 2**14
# A fit that ends sooner than this shows no bar.
QUIET_SECONDS = 1.0
# More pairs than this pay for the conversion to a likelihood kernel, which scores each by its own size.
FEW_PAIRS = 2
# Training subsets that stand for the rest when no validation subsets decide on convergence.
MONITORED_SUBSETS = 8192
# The most columns that `fit_low_rank` adds in its second search, the steps of that, and the subsets in a step.
EXTRA_COLUMNS, SEARCH_STEPS, SEARCH_BATCH = 8, 1200, 128
