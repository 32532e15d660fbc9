"""Figures printed in Kevei and Szalai (arXiv:2306.02893), to stand beside the exact ones."""

OPTIMAL_RETURNS = {"threshold": 298.7, "toxic-eb": 605, "balanced": 324, "toxic-rb": 285.7}
SIMULATIONS = 1000

# Table 1. The paper's rows are simulated means in `balanced`, given a living host. The measured
# rows are the electron-microscopy counts of Lee et al., as the paper quotes them.
GENERATIONS = [0, 3, 5, 7, 10, 11, 12, 13]
HOURS_POST_INFECTION = [12, 16, 20, 24, 28, 32, 36, 40]
SIMULATED_RBS = [1, 8, 32, 128, 430, 318, 213, 142]
SIMULATED_EBS = [0, 0, 0, 0, 287, 559, 770, 910]
MEASURED_RBS = [1.3, 7.6, 34, 105, 385, 507, 271, 171]
MEASURED_EBS = [0, 0, 0, 3.7, 192, 656, 706, 751]
