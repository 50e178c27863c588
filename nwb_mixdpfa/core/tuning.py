"""Every tuned number that decides which populations the default method reports, each with its reason.

Constants elsewhere are the model's priors, numerical tolerances, or say how hard a search tries to reach its optimum.
"""

# Artefacts: bins in which most units fire at once are left out of the search.
ARTEFACT_DEVIATIONS = 5.0  # robust standard deviations of the units' mean count; Gaussian activity never gets there
ARTEFACT_BREADTH = 0.5  # of the units that would have been quiet; the events of one assembly among several move fewer
ARTEFACT_SHARE = 0.02  # of the bins at most; what happens more often is the network's own activity

# Background.
TERM_COST = 1.0  # nats for each unit, about what two searches differ by; a term that gains less does not repeat
TIMES_CHANCE = 1.3  # by which populations must share a signal that ties; needless ones in simulations reach 1.25
MOST_SIGNALS = 8  # no two areas are quite independent, so a long recording would support ever more
MOST_COSINES = 16  # of drift; further ones would take the populations' own slow activity
BINS_PER_COSINE = 25  # the same in a short epoch
NEARLY_ALL_DRIFT = 0.9  # of the evidence of the most cosines; the fewest that reach it are taken, for the same reason

# Search.
MOST_FACTORS = 8  # of a cluster; with more one swallows its neighbours, and with fewer its activity goes to the signals

# Consensus.
LEAST_TOGETHER = 0.3  # of the draws; a unit that is with its cluster less often is not reported in it

# Pruning.
LEVEL = 0.01  # of the test, before it is corrected for the search's choice among the units
# Any real unit matches a little of many well-known trajectories, while a simple cluster's members can gain little.
# So the share of the corrected level that a member must reach is the cube of its cluster's members × factors over
MANY_LOADINGS = 100  # and no more than the whole
COMPONENTS = 4  # of the other members, that predict one; enough for a baseline and three factors, and more add noise
FEWEST_BEYOND_COINCIDENCE = 4  # units; fewer can owe everything to one event, and must pass without their best
FAINT = 0.03  # of the dependence within two groups; with less between them, they are as good as independent
EPISODES = 16  # into which time is cut, to find the one that adds most to a link; two bursts can meet by chance
BEST_EPISODE = 0.2  # its weight between two groups; with none, a group that bursts only once would fall apart
