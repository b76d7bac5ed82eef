"""Linear algebra and polynomials that know nothing of point processes."""
