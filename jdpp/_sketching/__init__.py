"""What a low-rank sketch tells of a kernel that is too large to decompose: its leverage scores, and small stand-ins.

Values choose the shapes here, so the set-up needs a concrete process. Its small matrices are handled on the host, in
float64, where a new rank compiles nothing. Its own random choices are seeded, and bear on the speed of an exact
sampler but not on its law.
"""
