"""Maps from columns to what a linear fit can use: splines, kernels, and blocks of learned features."""
