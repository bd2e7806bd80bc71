"""A linear Gaussian model of many data sets that share unknowns. It knows no telescope.

`sums` holds what each data set says, `priors` what is expected and what is shared, `solver` gives
the posterior, and `evidence` chooses the priors' scales. Each has its mathematics at its head.
"""
