"""Every tuned number that decides which populations the default method reports, each with its reason.

Constants elsewhere are numerical tolerances, say how hard a search tries, or shape the description.
"""

# Artefacts: bins in which most units fire at once are left out of the search.
ARTEFACT_DEVIATIONS = 5.0  # robust standard deviations of the units' mean count; Gaussian activity never gets there
ARTEFACT_BREADTH = 0.5  # of the units that would have been quiet; the events of one assembly among several move fewer
ARTEFACT_SHARE = 0.02  # of the bins at most; what happens more often is the network's own activity

# Evidence.
SLOW_COSINES = 12  # that are evened out, so that drift counts as a few samples; about as many as the slowest band has
CHANCE_QUANTILE = 0.999  # of shifted pairs, to which the evidence is scaled; a search finds the tail and not the mean
NOISE_MARGIN = 1.1  # the least private variance, over that of the fastest bands; slow bands are a little noisier
EXCESS_COST = 1.0  # nats for each factor of e above that; with less, private variance stands in for weak factors
NO_EXCESS = 4.5  # nats for a unit that needs none in any band; with more, independent slow units gather
POPULATION_COST = 8.0  # nats beyond Laplace's method, which in few samples is too kind to the parts of a population
FACTOR_COST = 2.0  # the same for each factor, or a population lends its members variance that is their own
SIZE_DISCOUNT = 0.05  # of the evidence, for each factor of e in size; else two populations cost no more as one
MOST_FACTORS = 8  # of a population; a ring needs about so many, and with more one swallows its neighbours

# Background.
FACTORS_UNDER_SIGNALS = 2  # at most, while signals are sought; with more, populations keep what is shared
SIGNAL_LEAD = 0.075  # of the evidence, that signals must add; they always add some, and halves then agree far less
MOST_SIGNALS = 16  # no two areas are quite independent, so a long recording would support ever more
UNITS_PER_SIGNAL = 8  # with fewer, a signal could not be told from a population

# Resampling and consensus.
FEWEST_SAMPLES = 40  # with activity beyond noise, that stay in a search; slow activity cannot spare half of its time
LEFT_OUT_UNDER_SIGNALS = 4  # blocks of 16 at most; what signals leave is faint, and falls apart in half of the time
LEAST_TOGETHER = 0.3  # of the draws; a unit that is with its cluster less often is not reported in it

# Pruning.
LEVEL = 0.05  # the odds against a member's place that are borne
