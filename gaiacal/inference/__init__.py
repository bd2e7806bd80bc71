"""A linear Gaussian model of many data sets that share unknowns. It knows no telescope.

`sums` holds each data set's normal equations, `priors` says what is expected and what is shared,
`solver` gives the posterior, and `evidence` chooses the priors' scales. Each of these modules
states its mathematics in its docstring.
"""
