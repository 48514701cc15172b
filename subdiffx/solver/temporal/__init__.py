"""The mathematics of time: grids, L2, BDF3, sums of exponentials and Mittag-Leffler functions. No mesh."""
