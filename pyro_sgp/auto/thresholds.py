"""Every number by which ``autofit`` decides, each with its reason.

``python -m benchmarks.ablations`` measures what the optional steps buy.
"""

# Limits.

#: Each class is a GP with factorisations of its own, and this many take some 4 GB.
MOST_CLASSES = 256
#: A step of the kernel's search holds several copies of 6,144 rows of this many numbers.
MOST_INPUTS = 10_000

# Learning the kernel from sampled blocks.

#: Up to this many rows form one block, whose factorisation takes a tenth of a second.
EXACT_ROWS = 2048
#: Up to this many, the exact evidence is so cheap that every start and family can use it.
FEW_ROWS = 400
#: Some 6,000 rows pin a few parameters down, and blocks of this size run near the matrix rate.
BLOCKS, BLOCK_SIZE = 48, 128
#: More blocks are drawn, up to the second figure, while their luck costs more nats a row than this.
SAMPLING_LOSS, MOST_BLOCKS = 2e-3, 384
#: They also hold this share of large data, up to so many, which costs little beside a pass over it.
#: Luck hardly changes the fit of near rows, but it moves the long range, which fills the gaps.
SAMPLED_SHARE, STEADY_BLOCKS = 0.25, 192
#: This share of the blocks is drawn from thinned data, to see the long range.
THINNED_SHARE = 0.25
#: Blocks are drawn again once the columns' shares of the squared distance move by this much.
METRIC_MOVE = 0.3
#: From this many inputs on, a wiggly function of a few looks like noise from equal lengthscales,
#: so the inputs are first screened, on so many rows.
SCREENED_WIDTH, SCREENED_ROWS = 5, 8192
#: Newton's method is cubic in the number of lengthscales. Beyond this, idle inputs share one.
MOST_LENGTHSCALES = 256
#: Another start must gain this many nats: a smaller gain is within a climb's own tolerance.
CLEAR_START = 2.0
#: Families within this many nats a row of the best evidence are told apart by prediction.
CLOSE_FAMILY = 0.015
#: The normal prior on a log lengthscale: how far its mean lies above half the log of the number of
#: columns (after Hvarfner et al., 2024), and its standard deviation. It keeps few rows or rare
#: labels from making idle columns matter, and a few hundred informative rows outweigh it.
LOG_LENGTHSCALE, LENGTHSCALE_DEVIATION = 0.7, 1.0
#: The means and standard deviations of such priors on the log variances: of the kernel, of the
#: noise and of random intercepts. They keep a dozen rows from being fitted without noise.
VARIANCE_PRIOR, LABEL_VARIANCE_PRIOR = (0.0, 2.0), (0.0, 3.0)
NOISE_PRIOR, ID_PRIOR = (-2.3, 2.0), (-2.5, 2.0)
#: If there are ids, this share of the blocks holds whole groups, with up to so many rows of each.
GROUPED_SHARE, ROWS_PER_GROUP = 0.4, 12
#: Positive targets this skewed are tried on a log scale. It must gain so many nats a row.
LEAST_SKEW, CLEAR_TRANSFORM = 0.4, 0.02
#: A learned noise stays above these shares of the targets' variance and of the kernel's, and a
#: known one above the third. Less is lost in rounding.
LEAST_NOISE, LEAST_NOISE_RATIO, LEAST_KNOWN_RATIO = 1e-7, 1e-9, 1e-11
#: Iterations of L-BFGS for any other kernel; a quarter as many on one large block.
GRADIENT_STEPS = 40

# Series. The priors follow Corani et al. (2021), restated for any unit of time.

#: Fewer distinct times cannot tell a trend from a memory.
LEAST_TIMES = 12
#: A block must hold a few cycles, at any thinning; and there are this many rows in all blocks.
SERIES_BLOCK_SIZE, SERIES_ROWS = 224, 4032
#: A series of up to so many times that size is one block.
WHOLE_SERIES = 4.5
#: Normal priors on logarithms: of the squared slope per standard deviation of time, of the variance
#: of slow change, and of that of the memory and each cycle.
SLOPE_PRIOR, SLOW_PRIOR, TERM_PRIOR = (-1.0, 1.0), (-2.0, 1.0), (-1.5, 1.0)
#: Of the noise, and of the lengthscale of a cycle's shape.
SERIES_NOISE_PRIOR, SHAPE_PRIOR = (-3.0, 1.5), (0.2, 1.0)
#: And of the variance of the random walk's move over the record, and of the levels between shifts.
WALK_PRIOR, LEVELS_PRIOR = (-1.0, 1.0), (0.0, 1.0)
#: The nats by which a series must be more probable without its random walk, to lose it.
CLEAR_OF_WALK = 1.0
#: A shift must gain this many nats, plus the logarithm of the number of times that were tried.
CLEAR_SHIFT = 4.0
#: The new level must last for so many times, or it is an outlier. More shifts are a random walk.
LEAST_STAY, MOST_SHIFTS = 4, 12
#: Slow change takes a share of the record, a cycle drifts over several, memory lasts some steps.
SLOW_RECORDS, DRIFT_RECORDS, MEMORY_STEPS, SERIES_LENGTH_DEVIATION = 0.37, 3.5, 12, 1.0
#: These priors steady a record of up to so many steps. For a longer one their deviations grow with
#: the root of its length, up to the second figure, so that a term that it lacks can vanish.
SHORT_RECORD, MOST_LOOSENING = 150, 3.0
#: The record must hold so many repeats of a calendar's cycle, and of one from the periodogram.
LEAST_KNOWN_CYCLES, LEAST_FOUND_CYCLES, MOST_CYCLES = 1.9, 2.8, 4
#: A cycle must gain this many nats, plus the logarithm of the number of periods that were tried.
CLEAR_CYCLE = 2.0
#: And this many times as much on sampled blocks, which share the record's slow swings.
SAMPLED_CAUTION = 3.0
#: A trend or a random walk with this log variance is as good as none. A record that is not short
#: can show that it has no trend, and one half as long that it has no walk.
ABSENT = -8.0
#: Above this correlation with time the trend stays, or slow change would stand in for it and bend.
SLIGHT_TREND = 0.15
#: A forecast is clearly better or worse by this many nats a row.
CLEAR_FORECAST = 0.1
#: Neighbours carry only the memory, so each cycle of a long series gets so many inducing points.
INDUCING_PER_CYCLE = 128

# The same for other likelihoods, by EP.

#: Rprop's steps on each size of block, and for each further family. Larger blocks gain more than
#: further steps do. A series, or a kernel of the user's, gets twice as many on the last blocks.
MAIN_STEPS, FAMILY_STEPS = 15, 8
#: The rows in all blocks. Fewer rows than this are each taken once, which predicts better.
SITE_ROWS = 6144
#: Rows are divided by the root of the number of classes, which each cost time, but by at most this.
MOST_FEWER_ROWS = 4
#: So many rows pin down the mean of f, and feed the regression that gives a first kernel.
LEVEL_ROWS = 8192
#: That regression has this much noise, or runs of equal labels fit none.
PROXY_NOISE = 0.25
#: For labels, the log variance rises by the first figure while that gains the second in nats.
SHARPENING, CLEAR_SHARPENING = 1.5, 1.0
#: Above this share of a constant's log loss, labels are noisy, and sharpening overfits them.
CLEAN_LABELS = 0.3
#: Beyond this log variance, a link is as good as a step.
MOST_LOG_VARIANCE = 11.0
#: From this many inputs on, class labels can overfit a lengthscale for each.
SHARED_WIDTH = 16

# Inducing points, blocks and neighbours.

#: The counts that are tried. Beside neighbours, a modest one does best for its cost.
INDUCING_COUNTS = 32, 64, 128, 256
LOCAL_INDUCING = 128
#: Each is the centre of so many rows, and what they leave unexplained is measured on the second.
ROWS_PER_POINT, CHECKED_ROWS = 16, 1024
#: An inducing point may lie on a row only if this many rows lie there.
SHARED_ROWS = 4
#: Given all the data, f has a variance near noise · M / N. This share of that needs no blocks.
IDLE_RESIDUAL = 0.1
#: Small blocks bring the sites to within this change a sweep, at less cost than large ones.
ROUGHLY_SETTLED = 0.15
#: Sites and random intercepts depend on each other, and take so many turns.
ROUNDS_WITH_IDS = 2
#: Sites gain from larger blocks than Gaussian noise does, since each says less about f.
SITE_BLOCK_SIZE = 256
#: Each step costs about three times the last. Where even the most are too few, the exact GP is
#: used if it fits in memory.
FEW_NEIGHBORS, NEIGHBORS, MOST_NEIGHBORS = 32, 64, 192
#: More neighbours or inducing points must lower the stated variance of y, or of f, by this share.
WORTH_Y, WORTH_F = 0.015, 0.1
#: Rows left out to compare errors; and to compare stated variances, which have no noise.
HELD_OUT_ROWS, PROBED_ROWS = 4096, 256
#: Leaves pay where several points share each. Beyond this many rows, most maps are too coarse.
LEAF_ROWS = 2**19
#: Beyond this many rows, no choice is worth a pass over the data for each option.
CHEAP_PASS = 2**18

# Calibration.

#: A gain of fewer nats a row than this would not show on a test set.
LEAST_GAIN = 2e-3
#: Noise below this share of the variance of f costs nothing, and a new row may yet need it.
HARMLESS_NOISE = 3e-3
#: If one row has this share of the squared errors, far larger noises are tried too.
SURPRISE = 0.02
#: Intervals may cover this much less than they state, which a test set would hardly show.
COVERAGE_SLACK = 0.005
#: Fewer rows cannot show that their variances are off.
CALIBRATED_ROWS = 200
#: Rows left out singly are easier to predict than rows in a gap, so variances are lowered in
#: full only by a factor below the first figure, and not at all by one above the second. Between
#: them the change fades, since a step would let the order of the rows decide.
CAUTION = 0.5, 0.75
#: Class probabilities are sharpened in steps of the first factor, up to the second, under a normal
#: prior on its logarithm that keeps it near 1 on few rows.
SHARPER, MOST_SHARPNESS, SHARPNESS_DEVIATION = 1.1, 4.0, 0.25
#: A model must beat a constant by this many nats in all, or by the squared errors of so many
#: rows, as the kernel has seen the rows too.
LEAST_NATS, LUCKY_ROWS = 4.0, 15
