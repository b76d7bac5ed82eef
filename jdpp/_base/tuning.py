"""Thresholds of speed or memory that several modules share. One that serves a single module stands there."""

# --- Memory
# Numbers held at a time in a pass over a lazy matrix, or over many subsets or points.
ENTRIES_AT_ONCE = 2**22
# Numbers that a CPU's cache holds, which bounds the draws or chains that run batched.
ENTRIES_IN_CACHE = 2**19
# Numbers that fill an accelerator.
ACCELERATOR_ENTRIES = 2**26
# Points at which a basis is evaluated at a time, so that its values stay in the cache.
POINTS_AT_ONCE = 2048

# --- Sharding
# A factor of up to this many rows may be gathered on one device.
SMALL_GATHER = 4096

# Up to the last of these lengths a program costs more to compile than a thousand runs of its padding.
COARSE_BUCKETS = (32, 128, 256, 384, 512, 768, 1024)
# With arguments of at most this many numbers, unoptimised code loses milliseconds and compiles a second sooner.
BRIEF_ENTRIES = 270_000
# From this many, a batch of small determinants is faster by array operations than by LAPACK.
SWEPT_FROM = 256

# --- Linear algebra
# Rows of a Hessenberg elimination that share one matrix product.
HESSENBERG_BLOCK = 32

# --- Exact samplers
# Up to this many items, a pass over all rows is cheaper than proposing some.
CHAIN_RULE_ITEMS = 200
# More draws than this pay for an eigendecomposition.
FEW_DRAWS = 8
# Proposals come in groups of this many to a key, so their stream does not depend on the pool's size.
PROPOSALS_PER_KEY = 32
# A size that needs more tries than this on average is improbable. It is drawn on request only.
MOST_EXPECTED_TRIES = 10_000

# The most pilot sketches in a set-up.
PILOT_SKETCHES = 3
# Scores may add up to this much more than a pilot sketch expects before it is repeated.
SCORE_EXCESS = 0.5
# The cost of a kernel entry, in operations of a matrix product.
ENTRY_COST = 250
# A draw that costs more would take minutes on a CPU, and is refused.
MOST_DRAW_COST = 5e12

# --- Greedy search
# Up to this many items, a list of the best ones saves nothing.
PLAIN_SEARCH_ITEMS = 256
# Up to this many picks, equal qualities are searched without a list.
FLAT_PICKS = 32

# --- Continuous processes
# The most functions in the complex system of a β-Ginibre model, unless more are asked for.
MOST_UNASKED_POWERS = 2048
# Capacity when the model or the window is traced and no max_size is given.
TRACED_CAPACITY = 256

# --- Fits
# A fit that ends sooner than this shows no bar.
QUIET_SECONDS = 1.0
