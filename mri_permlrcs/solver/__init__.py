"""The mathematics of permuted low-rank column-wise sensing: y_k = P A_k U b_k."""
