"""What every layer shares: options, checked inputs, the loss, folds, candidates and errors."""

__version__ = "0.1.0"
