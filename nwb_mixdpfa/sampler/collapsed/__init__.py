"""The model of the counts, with trajectories integrated out. It fits units alone, and describes a partition."""
