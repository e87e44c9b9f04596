"""The sizes past which input is refused before anything large is allocated."""

MAX_PERIODS_PER_UNIT = 200
MAX_COEFFICIENTS = 300
MAX_DESIGN_ENTRIES = 500_000_000  # rows times coefficients
MAX_PERIOD_PAIRS = 50_000_000  # pairs of periods, summed over units
MAX_PROGRAM_ENTRIES = 6_000_000  # nonzeros of one linear program
