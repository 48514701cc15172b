"""Limits on input, far above real use, so that a slip is refused before it fills the memory."""

CELLS = 350_000_000  # so that 32 bits can count the six edges of every tetrahedron, even on one rank
STEPS = 10_000_000
FRAMES = 10_000
MODES = 2_000
DEPTH = 1_000
SWITCHES = 20_000
PROFILE_POINTS = 10_000
CASE_BYTES = 16_000_000
EXPRESSION_LENGTH = 10_000
EXPRESSION_NESTING = 100
NUMBER_SIZE = 1e100
