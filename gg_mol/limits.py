"""Sizes past which a request is refused at once. All lie well above real use."""

CELLS = 5_000_000  # along one axis
RANDOM_POINTS = 50_000_000  # of the lattice behind a RandomField
PIXELS = 50_000_000
SAVED_BYTES = 8 * 10**9
BAND_BYTES = 4 * 10**8  # of a matrix on a grid
JACOBIAN_ENTRIES = 10**8  # of one that an integral makes dense, if it is written out
FIXED_STEPS = 100_000_000
ADAPTIVE_STEPS = 1_000_000
CHEBYSHEV_STAGES = 5000  # round-off grows with their square
SWEEP_MEMBERS = 100_000
TEXT_FILE_BYTES = 20 * 10**6
WORKBOOK_BYTES = 100 * 10**6  # unpacked
EXPRESSION_LENGTH = 50_000
EXPRESSION_DEPTH = 40
WRITTEN_OUT_DEPTH = 100
EXPRESSION_POWER = 1000
FUNCTION_ARGUMENTS = 50
DENSE_UNKNOWNS = 2500
