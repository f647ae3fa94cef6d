"""The methods that the paper sets beside JCVMA, fitted together and ready to predict."""

from ._api.methods import MethodResult, fit_methods

__all__ = ["MethodResult", "fit_methods"]
