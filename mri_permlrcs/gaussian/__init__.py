"""The paper's Gaussian problem, with its trials, sweeps and figures."""
