"""Where a season keeps what it remembers of one series."""

# Per cycle, of each running average: a fixed shape, ones that drift, and little but the last cycle.
FORGETTING = (0.995, 0.92, 0.75, 0.4)
RATES = len(FORGETTING)

# Rows of the table, which has a cosine and a sine for each harmonic, side by side. The scatter and
# the losses have one entry for each harmonic, in the first half of their rows.
SHAPE, SUMS, SCATTER, AVERAGES = range(4)
LOSSES = AVERAGES + RATES
TABLE_ROWS = LOSSES + RATES

# The totals: of this cycle, of the end of the last one, and of the weights in each average.
TOTAL, NOISE, END, LAST_END, MASSES = range(5)
SQUARES = MASSES + RATES
TOTALS = SQUARES + RATES
