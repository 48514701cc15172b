"""Linear models without steps: the transfer function is sampled, and its Laplace transform inverted.

data         the inputs, each a profile times a piecewise function of time
compression  non-separable data as a few such products
bounds       how high the transfer function may have poles
responses    the series and fields at any time, from one fit of the samples
accuracy     what each series and field may be off by, and what it is off by
search       refines the samples and the basis until the two agree
derivatives  grows the basis until it holds the derivatives by a fit's values too
engine       all that, behind the seam
"""
