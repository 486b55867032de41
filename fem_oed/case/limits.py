"""The largest inputs that are accepted. docs/case-file.md states them."""

CASE_BYTES = 10_000_000
TABLE_BYTES = 200_000_000
STEPS = 10_000_000
WINDOWS = 100_000
CANDIDATES = 100_000
SAMPLES = 10_000
EXPRESSION_LENGTH = 10_000
EXPRESSION_DEPTH = 100
# The quadrature rule, and the time to compile it, grow with the degree.
EXPRESSION_DEGREE = 40
