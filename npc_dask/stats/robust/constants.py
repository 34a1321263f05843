"""Every constant that the recommended count depends on. docs/model.md says how each was set."""

# The test. Margins are in Tracy–Widom units, and exceed that law's quantiles because the candidate
# is left out of the noise's moments.
SIGNIFICANT = 3.7
"""An eigenvalue with this margin counts. Simulated noise reaches it in 0.2% of runs."""
PLAUSIBLE = 1.0
"""The margin that is enough right after a faint component."""
FAINT = 1.5
"""A faint component lies less than this many times as far from the noise's mean as the edge."""
MAX_EXTRA_SKEW = 0.5
"""Unequal or correlated features skew the noise. Skew beyond this is put down to signal."""
CAUTION = 6.0
"""A width measured with f degrees of freedom is raised by exp(CAUTION/f), as in Student's t."""
MIN_NOISE_VALUES = 3
WIDE_SPREAD, UPPER_STEP = 1.1, 1.5
"""Over a tail of this spread, only an eigenvalue this many times the next can be tested."""
NARROW_SPREAD, LOWER_STEP = 0.5, 4.0
"""The same for the lower half of the spectrum."""
EXCESS_SPREAD = 1.25
"""A tail this many times as wide as that of equal, independent features is not like it."""

# Which components are hidden from the fit of the noise.
CLEAR, CLEAR_EIGENGAP = 10.0, 8.0
"""A clear component has this margin, and this much more than the next eigenvalue."""
STRONG = 2.0
"""A strong one is clear, or this many times as far from the noise's mean as the edge is."""

# The noise.
NEGLIGIBLE, NEGLIGIBLE_IF_STEADY = 0.2, 0.5
"""A refit that moves no whitened entry by this share of the noise's spread is not taken up."""
LAG_SIGNIFICANCE = 4.5
"""A lag enters when its mean partial correlation is this many standard errors from 0,"""
LAG_SIZE = 0.1
"""and exceeds this share of the noise's spread."""
SLOW = 0.6
"""A component whose neighbouring samples correlate this much may be autocorrelated noise."""
CARRIED = 0.4
"""A sample or a frequency with this leverage carries a component by itself."""
CARRIED_BY_FEATURE = 0.6
"""So does a feature that holds this share of its variance above the noise."""
OUTLYING_FEATURE = 4.0
"""One feature with this many times the typical noise variance is reason enough for weights."""
UNSEEN_LEVEL = 0.01
"""The chance that a feature which the pass did not keep is noisier than is allowed for."""
ALIKE = 1.2
"""Features whose noise variances lie within this factor crowd each other."""
OUTLYING_SAMPLE, OUTLYING_DEVIATIONS = 10.0, 7.0
"""A sample is set aside at this many times the median noise, and median deviations of its log."""
MOST_OUTLYING = 10
"""More such samples are a group, which may have components of its own: they stay."""
MOSTLY_REMOVED = 0.6
"""With this share of the directions regressed out, all samples are taken as equally noisy."""
NEAR = 0.2
"""Duplicates lie within this share of the squared distance that noise puts between samples."""
MAX_TURNS = 10

# Spectra without an eigengap.
FALLING_SPREAD, FALLING_SKEW = 0.8, 0.2
"""A tail this wide and skewed, or skewed beyond MAX_EXTRA_SKEW, is no floor of noise,"""
FALLING_POWER, FALLING_VALUES = 0.3, 10
"""if this many of its first values fall faster than this power of their rank."""
WIDE_STEP = 3.0
"""A step this wide ends the signal even over noise of several lags, or of unseen features."""
SCREENOT_BOUND = 0.45
"""The share of the rank that ScreeNOT takes as the most that may be signal."""

# The range alone.
POSSIBLE, FIRM = 2.2, 5.5
"""Its top holds all eigenvalues with the first margin, its bottom those with the second,"""
REPLICABLE = 1.35
"""which also lie this many times as far from the noise's mean as the edge does."""
SHORT_TAIL = 40
"""Fewer eigenvalues give the noise's skew to no better than 0.4, and so hardly place its edge."""
FEW_SAMPLES = 20
"""So few samples show only strong components. Small groups are not counted among so few."""
PURE_WAVE, PARTLY_CARRIED = 0.95, 0.25
"""The first leverage of a frequency shows drift. Each with the second then lowers the bottom."""
LEEWAY = 1.3
"""Without an eigengap or a settled solver, its top holds those within this factor of the edge."""
