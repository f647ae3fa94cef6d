"""The scikit-learn estimators, their fitted models and the model file."""
